"""How each note is played: its velocity and its pitch curve."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtimbre import functional as F
from torchtimbre.functional.harmonics import total_level
from torchtimbre.functional.spectra import excerpt
from torchtimbre.models.base import SAMPLE_RATE
from torchtimbre.notes.lanes import Lanes
from torchtimbre.notes.note import Note
from torchtimbre.recognition import batching

_HOP, _WINDOW = 256, 1024
_MARGIN = _WINDOW // _HOP // 2
_CHUNK_FRAMES, _LENGTH_STEP = 1024, 32
_CHUNK_PAIRS = 2**18  # frames × lanes², which the overlaps between sources cost
_HARMONICS = 8
_WIDEST_BEND_CENTS = 120.0
_SHARED_PENALTY = 0.5  # a harmonic that another note shares counts half
_ATTACK_FRAMES = 20
_LOUDEST_VELOCITY = 112
_DB_PER_DECADE = 40.0  # of velocity, as General MIDI synthesisers play it


class _Chunk(NamedTuple):
    recording: int
    first: int
    frames: int


def _tracks(recordings: Sequence[Tensor], lanes: Sequence[Lanes], device: torch.device) -> list[np.ndarray]:
    """For each recording `(2, lanes, time)`: the pitch that is played, and its level in dB."""
    window, chunks = torch.hann_window(_WINDOW, device=device), []
    tracks = [np.zeros((2, own.count, own.stop.max(initial=0)), np.float32) for own in lanes]
    for number, (own, track) in enumerate(zip(lanes, tracks)):
        size = min(max(_CHUNK_PAIRS // own.count**2, _LENGTH_STEP), _CHUNK_FRAMES)
        for first in range(0, track.shape[-1], size):
            left = track.shape[-1] - first
            chunks += [_Chunk(number, first, min(size, left + -left % _LENGTH_STEP))] * bool(
                len(own.within(first, first + size))
            )

    def run(batch: list[_Chunk]) -> list[Tensor]:
        audio = [excerpt(recordings[k], first - _MARGIN, first + count + _MARGIN, _HOP) for k, first, count in batch]
        nominal = [lanes[k].f0(first, first + count) for k, first, count in batch]
        magnitude = F.spectrogram(torch.stack(audio).to(device), window, _HOP)[..., _MARGIN:-_MARGIN]
        f0 = torch.nn.utils.rnn.pad_sequence(nominal, batch_first=True).to(device)
        f0 = F.refine_f0(magnitude, f0, sample_rate=SAMPLE_RATE, tolerance_cents=_WIDEST_BEND_CENTS)
        peaks = F.harmonic_peaks(magnitude, f0, sample_rate=SAMPLE_RATE, harmonics=_HARMONICS)
        weights = peaks.mask * (1 - _SHARED_PENALTY * F.harmonic_overlap(f0, harmonics=_HARMONICS, soft=True))
        both = torch.stack([F.hz_to_midi(f0.clamp_min(1)), total_level(peaks.amps_db, weights, -2).squeeze(-2)], 1)
        return [own[:, : len(used)] for own, used in zip(both, nominal)]

    for chunk, result in batching.in_batches(run, chunks, lambda chunk: chunk.frames, batching.batch_size(device)):
        target = tracks[chunk.recording][:, : result.shape[1], chunk.first : chunk.first + chunk.frames]
        target[...] = result[..., : target.shape[-1]]
    return tracks


@torch.inference_mode()
def with_expression(
    recordings: Sequence[Tensor], written: Sequence[list[Note]], sounding: Sequence[list[Note]], device: torch.device
) -> list[list[Note]]:
    """The `written` notes with a velocity and bends, measured where the same notes are `sounding`."""
    lanes = [Lanes(notes, _HOP / SAMPLE_RATE, len(audio) // _HOP + 1) for audio, notes in zip(recordings, sounding)]
    results = []
    for notes, heard, own, (pitch, level) in zip(written, sounding, lanes, _tracks(recordings, lanes, device)):
        spans = [(lane, slice(start, stop)) for lane, start, stop in zip(own.lane, own.start, own.stop)]
        peaks = np.array([level[span][:_ATTACK_FRAMES].max() for span in spans])
        velocities = _LOUDEST_VELOCITY * 10 ** ((peaks - peaks.max(initial=-np.inf)) / _DB_PER_DECADE)
        # A transposition is no bend, but the recording's tuning is.
        keys = [
            note.pitch + round(true.pitch - note.pitch) * (abs(true.pitch - note.pitch) > 0.8)
            for note, true in zip(notes, heard)
        ]
        curves = (tuple((pitch[span].astype(float) - key).round(2).tolist()) for span, key in zip(spans, keys))
        results.append(
            [replace(n, velocity=max(round(v), 1), bends=c) for n, v, c in zip(notes, velocities.tolist(), curves)]
        )
    return results
