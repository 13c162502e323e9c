"""The stage that finds the drummer's strokes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d
from torch import Tensor

from torchtimbre.models.stroke_finder import StrokeFinder, nearby_mean
from torchtimbre.notes.stroke import DRUMS, Stroke
from torchtimbre.recognition import batching
from torchtimbre.recognition.stage_values import Recording
from torchtimbre.recognition.stages.expression import velocity_of

CHUNK_FRAMES = 4096
_STRUCK = 0.3  # the probability from which a peak is a stroke
_PLAYING_FRAMES = 400  # to each side: a drummer keeps playing, so the evidence for one is pooled over some bars
_PEAK_FRAMES = 7  # no drum is struck twice within half of this


class _Chunk(NamedTuple):
    """The frames `kept` of a recording, and those that are `heard` for them."""

    recording: int
    kept: range
    heard: range


def _chunks(recording: int, frames: int, context: int) -> list[_Chunk]:
    spans = (range(first, min(first + CHUNK_FRAMES, frames)) for first in range(0, frames, CHUNK_FRAMES))
    return [
        _Chunk(recording, span, range(max(span.start - context, 0), min(span.stop + context, frames))) for span in spans
    ]


def _strokes_of(probability: np.ndarray, level_db: np.ndarray, frame_seconds: float) -> list[Stroke]:
    """From two `(DRUMS, time)` maps."""
    is_peak = (probability == maximum_filter1d(probability, _PEAK_FRAMES)) & (np.diff(probability, prepend=0) > 0)
    frames, drums = np.nonzero((is_peak & (probability > _STRUCK)).T)
    levels = level_db[drums, frames]
    return [
        Stroke(round(frame * frame_seconds, 3), DRUMS[drum], velocity_of(under_loudest))
        for frame, drum, under_loudest in zip(frames.tolist(), drums, (levels.max(initial=-np.inf) - levels).tolist())
    ]


@torch.inference_mode()
def strokes_in(recordings: Sequence[Tensor], model: StrokeFinder) -> list[list[Stroke]]:
    """Of peak-normalised recordings at the model's rate, in order of time."""
    hop = model.hop_length

    def run(batch: list[_Chunk]) -> list[Tensor]:
        clips = [recordings[number][heard.start * hop : heard.stop * hop - 1] for number, _, heard in batch]
        maps = model(batching.to_device(torch.nn.utils.rnn.pad_sequence(clips, True), model.device))
        plays = nearby_mean(maps.plays, _PLAYING_FRAMES).sigmoid()
        both = torch.stack([maps.logits.sigmoid() * plays, maps.level_db], 1)
        return [x[..., kept.start - heard.start : kept.stop - heard.start] for x, (_, kept, heard) in zip(both, batch)]

    frames = [len(audio) // hop + 1 for audio in recordings]
    maps = [np.zeros((2, len(DRUMS), count), np.float32) for count in frames]
    context = model.context_frames + _PLAYING_FRAMES
    chunks = [chunk for number, count in enumerate(frames) for chunk in _chunks(number, count, context)]
    results = batching.in_batches(
        run, chunks, model.device, lambda x: len(x.heard), lambda x: len(x.heard) / CHUNK_FRAMES
    )
    for chunk, result in results:
        maps[chunk.recording][..., chunk.kept.start : chunk.kept.stop] = result
    return [_strokes_of(probability, level_db, hop / model.sample_rate) for probability, level_db in maps]


def find_strokes(recordings: list[Recording], model: StrokeFinder) -> list[Recording]:
    strokes = strokes_in([recording.job.audio for recording in recordings], model)
    return [replace(recording, strokes=found) for recording, found in zip(recordings, strokes)]
