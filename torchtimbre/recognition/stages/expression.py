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
from torchtimbre.recognition import batching
from torchtimbre.recognition.stage_values import HeardNote, Recording

_HOP = 256
_WINDOW = 1024
_MARGIN = _WINDOW // _HOP // 2
_CHUNK_FRAMES = 1024
_LENGTH_STEP = 32
_CHUNK_PAIRS = 2**18  # frames × lanes², which the overlaps between sources cost
_HARMONICS = 8
_WIDEST_BEND_CENTS = 120.0
_SHARED_PENALTY = 0.5  # a harmonic that another note shares counts half
ATTACK_FRAMES = 20
_LOUDEST_VELOCITY = 112
_TRANSPOSED = 0.8  # semitones from the written pitch
_DB_PER_DECADE = 40.0  # of velocity, as General MIDI synthesisers play it


class _Chunk(NamedTuple):
    recording: int
    first: int
    frames: int


def _chunk_frames(lanes: Lanes) -> int:
    return min(max(_CHUNK_PAIRS // lanes.count**2, _LENGTH_STEP), _CHUNK_FRAMES)


def _chunks(recording: int, lanes: Lanes) -> list[_Chunk]:
    """The stretches in which any note sounds."""
    size = _chunk_frames(lanes)
    end = lanes.stop.max(initial=0)
    chunks = []
    for first in range(0, end, size):
        left = end - first
        if len(lanes.within(first, first + size)):
            chunks.append(_Chunk(recording, first, min(size, left + -left % _LENGTH_STEP)))
    return chunks


def played_tracks(recordings: Sequence[Tensor], lanes: Sequence[Lanes], device: torch.device) -> list[np.ndarray]:
    """For each recording `(2, lanes, time)`: the pitch that is played, and its level in dB."""
    window = torch.hann_window(_WINDOW, device=device)
    tracks = [np.zeros((2, layout.count, layout.stop.max(initial=0)), np.float32) for layout in lanes]
    chunks = [chunk for number, layout in enumerate(lanes) for chunk in _chunks(number, layout)]

    def run(batch: list[_Chunk]) -> list[Tensor]:
        audio = [excerpt(recordings[k], first - _MARGIN, first + count + _MARGIN, _HOP) for k, first, count in batch]
        nominal = [lanes[k].f0(first, first + count) for k, first, count in batch]
        magnitude = F.spectrogram(batching.to_device(torch.stack(audio), device), window, _HOP)[..., _MARGIN:-_MARGIN]
        f0 = batching.to_device(torch.nn.utils.rnn.pad_sequence(nominal, batch_first=True), device)
        f0 = F.refine_f0(magnitude, f0, sample_rate=SAMPLE_RATE, tolerance_cents=_WIDEST_BEND_CENTS)
        peaks = F.harmonic_peaks(magnitude, f0, sample_rate=SAMPLE_RATE, harmonics=_HARMONICS)
        weights = peaks.mask * (1 - _SHARED_PENALTY * F.harmonic_overlap(f0, harmonics=_HARMONICS, soft=True))
        both = torch.stack([F.hz_to_midi(f0.clamp_min(1)), total_level(peaks.amps_db, weights, -2).squeeze(-2)], 1)
        return [track[:, : len(used)] for track, used in zip(both, nominal)]

    def share(chunk: _Chunk) -> float:
        return chunk.frames / _chunk_frames(lanes[chunk.recording])

    for chunk, result in batching.in_batches(run, chunks, device, lambda chunk: chunk.frames, share):
        target = tracks[chunk.recording][:, : result.shape[1], chunk.first : chunk.first + chunk.frames]
        target[...] = result[..., : target.shape[-1]]
    return tracks


def velocity_of(db_under_loudest: float) -> int:
    return max(round(_LOUDEST_VELOCITY * 10 ** (-db_under_loudest / _DB_PER_DECADE)), 1)


def _with_expression(notes: list[HeardNote], lanes: Lanes, pitch: np.ndarray, level: np.ndarray) -> list[HeardNote]:
    spans = [(lane, slice(start, stop)) for lane, start, stop in zip(lanes.lane, lanes.start, lanes.stop)]
    peaks = np.array([level[span][:ATTACK_FRAMES].max() for span in spans])
    played = []
    for note, span, under_loudest in zip(notes, spans, (peaks.max() - peaks).tolist()):
        # A transposition is no bend, but the recording's tuning is.
        shift = note.sounding_pitch - note.pitch
        key = note.pitch + (round(shift) if abs(shift) > _TRANSPOSED else 0)
        bends = (pitch[span].astype(float) - key).round(2)
        played.append(note.with_(velocity=velocity_of(under_loudest), bends=tuple(bends.tolist())))
    return played


@torch.inference_mode()
def measure_expression(recordings: list[Recording], device: torch.device) -> list[Recording]:
    """Give each note a velocity and bends, measured at the pitch where it sounds."""
    with_notes = [recording for recording in recordings if recording.notes]
    audio = [recording.job.audio for recording in with_notes]
    lanes = [
        Lanes([note.as_sounding() for note in recording.notes], _HOP / SAMPLE_RATE, len(samples) // _HOP + 1)
        for recording, samples in zip(with_notes, audio)
    ]
    measured = {
        recording: replace(recording, notes=_with_expression(recording.notes, layout, pitch, level))
        for recording, layout, (pitch, level) in zip(with_notes, lanes, played_tracks(audio, lanes, device))
    }
    return [measured.get(recording, recording) for recording in recordings]
