"""Finding the notes of recordings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtimbre.functional.spectra import excerpt
from torchtimbre.models.keys import LOWEST_PITCH, PITCHES
from torchtimbre.models.note_finder import NoteFinder
from torchtimbre.models.version1.pitch import PitchNetwork
from torchtimbre.models.version1.transcription import transcribe
from torchtimbre.notes.decoding import MAP_STEPS, Thresholds, decode
from torchtimbre.notes.note import Note
from torchtimbre.recognition import batching

CHUNK_FRAMES = 768
_EDGE_FRAMES = 6  # of silence before and after a recording
_LENGTH_STEP = 16  # frames; clips of like length can then share a batch
_SILENCE = 10 ** (-80 / 20)
_MAINS_PITCHES = 69 + 12 * np.log2(np.array([50, 60, 100, 120]) / 440)
_FIRST_MOMENT, _LASTING = 0.05, 1.5  # seconds
_NEARER_MAINS = 0.6  # of the distance to the nearest key


class Span(NamedTuple):
    """The frames `first` to `stop` of a recording."""

    recording: int
    first: int
    stop: int


class Notes(NamedTuple):
    """`sounding` has each note's pitch as it is heard, and `tuning` is in semitones."""

    notes: list[Note]
    sounding: list[float]
    tuning: float


@torch.inference_mode()
def span_maps(recordings: Sequence[Tensor], spans: Sequence[Span], model: NoteFinder) -> dict[Span, np.ndarray]:
    """The int8 maps of each span. It is heard with all that the network can see around it, so edges leave no trace."""
    hop, device = model.hop_length, model.key_bias.device
    steps = torch.from_numpy(MAP_STEPS)[:, None, None].to(device)

    def heard(span: Span) -> tuple[int, int]:
        end = len(recordings[span.recording]) // hop + 1 + _EDGE_FRAMES
        return max(span.first - model.context_frames, -_EDGE_FRAMES), min(
            span.stop + model.context_frames, end + -end % _LENGTH_STEP
        )

    def run(batch: list[Span]) -> list[Tensor]:
        audio = torch.stack([excerpt(recordings[span.recording], *heard(span), hop) for span in batch]).to(device)
        maps = (model(audio.to(model.key_bias.dtype)).float() / steps).round().clamp(-127, 127).to(torch.int8)
        return [
            own[..., span.first - heard(span)[0] :][..., : span.stop - span.first] for own, span in zip(maps, batch)
        ]

    results = batching.in_batches(run, spans, lambda span: heard(span)[1] - heard(span)[0], batching.batch_size(device))
    return {span: maps.numpy() for span, maps in results}


def key_maps(recordings: Sequence[Tensor], model: NoteFinder) -> list[np.ndarray]:
    """`(4, 88, time)` for each recording."""
    hop, spans = model.hop_length, []
    maps = [np.full((len(MAP_STEPS), PITCHES, len(audio) // hop + 1), -127, np.int8) for audio in recordings]
    for number, (audio, own) in enumerate(zip(recordings, maps)):
        for first in range(0, own.shape[-1], CHUNK_FRAMES):
            if audio[first * hop : (first + CHUNK_FRAMES) * hop].abs().gt(_SILENCE).any():
                spans.append(Span(number, first, min(first + CHUNK_FRAMES, own.shape[-1])))
    for start in range(0, len(spans), batching.DEVICE_BATCH):
        for span, own in span_maps(recordings, spans[start : start + batching.DEVICE_BATCH], model).items():
            maps[span.recording][..., span.first : span.stop] = own
    return maps


def _is_hum(onset: float, offset: float, pitch: float) -> bool:
    """Hum is there from the first sample, which the network can take for an attack. It lies between the keys."""
    is_mains = np.abs(_MAINS_PITCHES - pitch).min() < _NEARER_MAINS * abs(pitch - round(pitch))
    return onset < _FIRST_MOMENT and offset > _LASTING and is_mains


def notes_of_maps(maps: np.ndarray, frame_seconds: float, seconds: float, limits: Thresholds | None = None) -> Notes:
    """Pitches are whole semitones in the recording's own tuning."""
    found, tuning = decode(maps, limits)
    rows = []
    for note in found:
        onset, offset = (round(min(float(frame) * frame_seconds, seconds), 4) for frame in (note.start, note.stop))
        if offset > onset and not _is_hum(onset, offset, LOWEST_PITCH + note.pitch):
            rows.append((onset, LOWEST_PITCH + round(note.pitch - tuning), offset, LOWEST_PITCH + note.pitch))
    rows.sort()
    return Notes([Note(onset, offset, key) for onset, key, offset, _ in rows], [row[3] for row in rows], tuning)


def find(recordings: Sequence[Tensor], model: NoteFinder | PitchNetwork) -> list[Notes]:
    """The notes of peak-normalised recordings at the model's rate."""
    if isinstance(model, PitchNetwork):
        found = (transcribe(audio, model) for audio in recordings)
        return [Notes(notes, [note.pitch for note in notes], 0.0) for notes in found]
    rate = model.sample_rate
    maps = key_maps(recordings, model)
    return [notes_of_maps(own, model.hop_length / rate, len(audio) / rate) for own, audio in zip(maps, recordings)]
