"""From notes to the F0 tensors that the layers take."""

import heapq
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchtimbre.functional.units import midi_to_hz
from torchtimbre.limits import MAX_SOURCES
from torchtimbre.notes.note import Note, note_array


def assign_lanes(start: np.ndarray, stop: np.ndarray, pitch: np.ndarray, frame_seconds: float) -> np.ndarray:
    """Each note's lane: the lowest that is free from its frame `start` to its `stop`."""
    lane = np.zeros(len(start), int)
    busy: list[tuple[int, int]] = []
    free: list[int] = []
    for index in np.lexsort((pitch, start)):
        while busy and busy[0][0] <= start[index]:
            heapq.heappush(free, heapq.heappop(busy)[1])
        if len(busy) == MAX_SOURCES:
            raise ValueError(f"more than {MAX_SOURCES} notes sound at once at {start[index] * frame_seconds:g} s")
        lane[index] = heapq.heappop(free) if free else len(busy)
        heapq.heappush(busy, (stop[index], lane[index]))
    return lane


class Lanes:
    """Notes laid on a grid of `frames` frames, in as few lanes as hold one note at a time.

    Note i covers the frames `start[i]` to `stop[i]` of `lane[i]`: at least one, unless it starts past the end.
    """

    def __init__(self, notes: Sequence[Note], frame_seconds: float, frames: int) -> None:
        onset, offset, pitch = note_array(notes).T
        start = np.minimum(np.ceil(onset / frame_seconds - 1e-6), frames - (onset < frames * frame_seconds))
        stop = np.clip(np.ceil(offset / frame_seconds - 1e-6), start + 1, frames)
        self.start = start.astype(int)
        self.stop = stop.astype(int)
        self.hz = midi_to_hz(torch.from_numpy(pitch)).numpy()
        self.lane = assign_lanes(self.start, self.stop, pitch, frame_seconds)
        self.count = int(self.lane.max(initial=0)) + 1

    def within(self, first: int, stop: int) -> np.ndarray:
        return np.flatnonzero((self.start < stop) & (self.stop > first))

    def f0(self, first: int, stop: int) -> Tensor:
        """`(lanes, stop - first)` in Hz, without the upper lanes that are empty there."""
        present = self.within(first, stop)
        f0 = np.zeros((self.lane[present].max(initial=0) + 1, stop - first), np.float32)
        for index in present:
            f0[self.lane[index], max(self.start[index] - first, 0) : self.stop[index] - first] = self.hz[index]
        return torch.from_numpy(f0)


class SourceLanes:
    """The notes of several sources, each in `Lanes` of its own."""

    def __init__(self, sources: Sequence[Sequence[Note]], frame_seconds: float, frames: int) -> None:
        self.lanes = [Lanes(notes, frame_seconds, frames) for notes in sources or [[]]]
        self.sources = len(sources)

    def f0(self, first: int, stop: int) -> tuple[Tensor, Tensor]:
        """`(rows, stop - first)` in Hz, and `(sources, rows)`: which rows each source has."""
        rows = [lanes.f0(first, stop) for lanes in self.lanes]
        owner = torch.arange(len(rows)).repeat_interleave(torch.tensor([len(f0) for f0 in rows]))
        return torch.cat(rows), torch.arange(self.sources)[:, None] == owner


def notes_to_f0(notes: Sequence[Note], frames: int, *, sample_rate: float, hop_length: int) -> tuple[Tensor, list[int]]:
    """Lay notes out as an F0 tensor, with as few sources as hold one note at a time.

    Args:
        notes: in any order.
        frames: how many centred frames to give.
        sample_rate: of the audio, in Hz.
        hop_length: samples from one frame to the next.

    Returns:
        f0 `(sources, frames)` in Hz, and the source that holds each note.
    """
    lanes = Lanes(notes, hop_length / sample_rate, frames)
    return lanes.f0(0, frames), lanes.lane.tolist()
