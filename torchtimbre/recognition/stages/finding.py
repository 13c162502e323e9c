"""Finding the notes of recordings."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtimbre.functional.spectra import excerpt
from torchtimbre.models.base import PitchModel
from torchtimbre.models.keys import LOWEST_PITCH, PITCHES
from torchtimbre.notes.decoding import MAP_STEPS, Thresholds, decode
from torchtimbre.recognition import batching
from torchtimbre.recognition.stage_values import HeardNote, HeardNotes

CHUNK_FRAMES = 1280
_EDGE_FRAMES = 6  # of silence before and after a recording
_LENGTH_STEP = 16  # frames; clips of like length can then share a batch
SILENCE = 10 ** (-80 / 20)


class Span(NamedTuple):
    """The frames `first` to `stop` of a recording."""

    recording: int
    first: int
    stop: int


@torch.inference_mode()
def quantised_maps(clips: Tensor, model: PitchModel) -> Tensor:
    """`(batch, samples)` on the CPU -> `(batch, 4, 88, time)` int8, on the model's device."""
    device = model.device
    dtype = next(model.parameters(), clips).dtype
    steps = batching.to_device(torch.from_numpy(MAP_STEPS), device)[:, None, None]
    maps = model(batching.to_device(clips.to(dtype), device)).float()
    expected = (len(clips), len(MAP_STEPS), PITCHES, clips.shape[-1] // model.hop_length + 1)
    if maps.shape != expected:
        raise ValueError(f"the note finder must give maps of shape {expected}, got {tuple(maps.shape)}")
    return (maps / steps).round().clamp(-127, 127).to(torch.int8)


def span_maps(
    recordings: Sequence[Tensor], spans: Sequence[Span], model: PitchModel
) -> Iterator[tuple[Span, np.ndarray]]:
    """The int8 maps of each span. It is heard with all that the network can see around it, so edges leave no trace."""
    hop = model.hop_length

    def with_context(span: Span) -> range:
        end = len(recordings[span.recording]) // hop + 1 + _EDGE_FRAMES
        first = max(span.first - model.context_frames, -_EDGE_FRAMES)
        return range(first, min(span.stop + model.context_frames, end + -end % _LENGTH_STEP))

    def run(batch: list[Span]) -> list[Tensor]:
        frames = [with_context(span) for span in batch]
        clips = [excerpt(recordings[span.recording], wide.start, wide.stop, hop) for span, wide in zip(batch, frames)]
        return [
            maps[..., span.first - wide.start : span.stop - wide.start]
            for maps, span, wide in zip(quantised_maps(torch.stack(clips), model), batch, frames)
        ]

    def length(span: Span) -> int:
        return len(with_context(span))

    results = batching.in_batches(run, spans, model.device, length, lambda span: length(span) / CHUNK_FRAMES)
    return ((span, maps.numpy()) for span, maps in results)


def key_maps(recordings: Sequence[Tensor], model: PitchModel) -> list[np.ndarray]:
    """`(4, 88, time)` for each recording."""
    hop = model.hop_length
    maps = [np.full((len(MAP_STEPS), PITCHES, len(audio) // hop + 1), -127, np.int8) for audio in recordings]
    spans = []
    for number, audio in enumerate(recordings):
        frames = maps[number].shape[-1]
        for first in range(0, frames, CHUNK_FRAMES):
            if audio[first * hop : (first + CHUNK_FRAMES) * hop].abs().gt(SILENCE).any():
                spans.append(Span(number, first, min(first + CHUNK_FRAMES, frames)))
    for span, heard in span_maps(recordings, spans, model):
        maps[span.recording][..., span.first : span.stop] = heard
    return maps


def notes_of_maps(
    maps: np.ndarray, frame_seconds: float, seconds: float, limits: Thresholds | None = None
) -> HeardNotes:
    """Pitches are whole semitones in the recording's own tuning."""
    found, tuning = decode(maps, limits)
    notes = []
    for note in found:
        onset = round(min(float(note.start) * frame_seconds, seconds), 4)
        offset = round(min(float(note.stop) * frame_seconds, seconds), 4)
        sounding = LOWEST_PITCH + note.pitch
        if offset > onset:
            notes.append(HeardNote(onset, offset, LOWEST_PITCH + round(note.pitch - tuning), sounding_pitch=sounding))
    return HeardNotes(sorted(notes, key=lambda note: (note.onset, note.pitch, note.offset)), tuning)


def find_in(recordings: Sequence[Tensor], model: PitchModel) -> list[HeardNotes]:
    """The notes of peak-normalised recordings at the model's rate."""
    if model.makes_its_own_notes:  # and tells no tuning
        return [HeardNotes(list(map(HeardNote.given, model.transcribe(audio))), tuning=0.0) for audio in recordings]
    frame_seconds = model.hop_length / model.sample_rate
    return [
        notes_of_maps(maps, frame_seconds, len(audio) / model.sample_rate)
        for maps, audio in zip(key_maps(recordings, model), recordings)
    ]
