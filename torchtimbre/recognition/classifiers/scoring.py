"""Listening to each note on its own, with any recogniser that can `describe` and `classify`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtimbre.functional.spectra import excerpt
from torchtimbre.models.base import Recogniser
from torchtimbre.notes.lanes import Lanes
from torchtimbre.notes.note import Note

CHUNK_FRAMES = 512
_MARGIN_FRAMES = 4
# Models train on clips of about this length, so a longer note is heard in parts.
_PART_SECONDS = 1.0
_CHUNK_PAIRS = 2**17  # frames × lanes², which the overlaps between sources cost


class _Parts(NamedTuple):
    """Stretches of notes, each `(parts,)`. Times are in frames."""

    note: np.ndarray
    start: np.ndarray
    length: np.ndarray


def _cut_into_parts(lanes: Lanes, longest: int) -> _Parts:
    """Each note in as few equal parts as are no longer than `longest`."""
    length = lanes.stop - lanes.start
    counts = np.ceil(length / longest).astype(int)
    note = np.repeat(np.arange(len(length)), counts)
    number_in_note = np.arange(len(note)) - (counts.cumsum() - counts)[note]
    first, stop = (k * length[note] // counts[note] for k in (number_in_note, number_in_note + 1))
    return _Parts(note, lanes.start[note] + first, stop - first)


def _classify(audio: Tensor, lanes: Lanes, parts: _Parts, model: Recogniser) -> list[np.ndarray]:
    """Logits and timbres of some parts that lie close together in time."""
    device = model.device
    first = parts.start.min() - _MARGIN_FRAMES
    stop = (parts.start + parts.length).max() + _MARGIN_FRAMES
    samples = excerpt(audio, first, stop, model.hop_length)
    f0 = lanes.f0(first, stop)
    features = model.describe(samples.to(device), f0.to(device))  # (lanes, time, channels)
    steps = np.arange(parts.length.max())
    lane = lanes.lane[parts.note, None]  # (parts, 1)
    frames = np.minimum(parts.start[:, None] + steps, stop - 1) - first  # (parts, steps)
    sounding = torch.from_numpy(steps < parts.length[:, None]).to(device)
    heard = features[torch.from_numpy(lane).to(device), torch.from_numpy(frames).to(device)]
    return [result.float().cpu().numpy() for result in model.classify(heard, sounding)]


@torch.inference_mode()
def judge_notes(audio: Tensor, notes: Sequence[Note], model: Recogniser) -> tuple[np.ndarray, np.ndarray]:
    """Logits `(notes, classes)` and timbres `(notes, features)` of one or more notes that start within `audio`."""
    lanes = Lanes(notes, model.hop_length / model.sample_rate, len(audio) // model.hop_length + 1)
    longest = int(_PART_SECONDS * model.sample_rate / model.hop_length) + 1
    parts = _cut_into_parts(lanes, longest)
    chunk_frames = min(max(_CHUNK_PAIRS // lanes.count**2, longest), CHUNK_FRAMES)
    chunk = parts.start // chunk_frames
    parts_in_note = np.bincount(parts.note)
    means: list[np.ndarray] = []
    for number in np.unique(chunk):
        heard = _Parts(*(column[chunk == number] for column in parts))
        results = _classify(audio, lanes, heard, model)
        means = means or [np.zeros((len(notes), result.shape[1]), np.float32) for result in results]
        for mean, result in zip(means, results):
            np.add.at(mean, heard.note, result / parts_in_note[heard.note, None])
    return means[0], means[1]
