"""Listening to each note of a recording on its own."""

from collections.abc import Sequence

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


def _parts(lanes: Lanes, longest: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The note, first frame and length of each part."""
    length = lanes.stop - lanes.start
    counts = -(-length // longest)
    note = np.repeat(np.arange(len(length)), counts)
    number = np.arange(len(note)) - np.repeat(counts.cumsum() - counts, counts)
    first, stop = (k * length[note] // counts[note] for k in (number, number + 1))
    return note, lanes.start[note] + first, stop - first


@torch.inference_mode()
def score_notes(audio: Tensor, notes: Sequence[Note], model: Recogniser) -> tuple[np.ndarray, np.ndarray]:
    """Logits `(notes, classes)` and timbres `(notes, features)` of one or more notes that start within `audio`."""
    hop, device = model.hop_length, next(model.parameters()).device
    lanes = Lanes(notes, hop / model.sample_rate, len(audio) // hop + 1)
    longest = int(_PART_SECONDS * model.sample_rate / hop) + 1
    note, start, length = _parts(lanes, longest)
    chunk = start // min(max(_CHUNK_PAIRS // lanes.count**2, longest), CHUNK_FRAMES)
    totals: list[np.ndarray] = []
    for parts in (np.flatnonzero(chunk == number) for number in np.unique(chunk)):
        first, stop = start[parts].min() - _MARGIN_FRAMES, (start + length)[parts].max() + _MARGIN_FRAMES
        features = model.describe(excerpt(audio, first, stop, hop).to(device), lanes.f0(first, stop).to(device))
        steps = np.arange(length[parts].max())
        frames = np.minimum(start[parts, None] + steps, stop - 1) - first
        lane, frames, sounding = (
            torch.from_numpy(x).to(device) for x in (lanes.lane[note[parts], None], frames, steps < length[parts, None])
        )
        results = [x.float().cpu().numpy() for x in model.classify(features[lane, frames], sounding)]
        totals = totals or [np.zeros((len(notes), x.shape[1]), np.float32) for x in results]
        for total, result in zip(totals, results):
            np.add.at(total, note[parts], result / np.bincount(note)[note[parts], None])
    return totals[0], totals[1]
