"""The notes of a batch of mixtures as F0 tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtimbre._numbers import check_count
from torchtimbre.functional.units import midi_to_hz
from torchtimbre.notes.lanes import assign_lanes


def _frame_times(batch: Any, hop_length: int) -> Tensor:
    check_count("hop_length", hop_length)
    frames = torch.arange(batch.audio.shape[-1] // hop_length + 1, device=batch.audio.device)
    return frames * (hop_length / batch.sample_rate)


def f0_by_note(batch: Any, hop_length: int) -> Tensor:
    """`(batch, notes, time)` of `Chords` or `Passages`."""
    time = _frame_times(batch, hop_length)
    sounding = (time >= batch.onset[..., None]) & (time <= batch.offset[..., None]) & (batch.label[..., None] >= 0)
    return midi_to_hz(batch.pitch)[..., None] * sounding


def f0_in_lanes(batch: Any, hop_length: int) -> tuple[Tensor, Tensor]:
    """The same frames in as few rows as hold them, and the note in each."""
    time = _frame_times(batch, hop_length).to(batch.onset.dtype)
    start = torch.searchsorted(time, batch.onset.contiguous())
    stop = torch.searchsorted(time, batch.offset.contiguous(), right=True) * (batch.label >= 0)
    placed = []
    for item, (starts, stops, pitch) in enumerate(zip(*(x.cpu().numpy() for x in (start, stop, batch.pitch.float())))):
        heard = np.flatnonzero(stops > starts)
        lanes = assign_lanes(starts[heard], stops[heard], pitch[heard], hop_length / batch.sample_rate)
        placed += [(item, lane, slice(starts[note], stops[note]), note) for note, lane in zip(heard, lanes)]
    notes = np.full((len(start), 1 + max((lane for _, lane, _, _ in placed), default=0), len(time)), -1)
    for item, lane, frames, note in placed:
        notes[item, lane, frames] = note
    index = torch.from_numpy(notes).to(time.device)
    hz = midi_to_hz(batch.pitch).gather(1, index.clamp_min(0).flatten(1)).view_as(index)
    return hz * (index >= 0), index
