"""Encoding each note of some recordings from its patch, in chunks."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchtimbre.functional.spectra import excerpt
from torchtimbre.models.base import SAMPLE_RATE
from torchtimbre.models.patches import FRAMES, HOP_LENGTH, LONG_WINDOW, HarmonicPatches, NoteTable
from torchtimbre.models.sound import DITHER_RMS
from torchtimbre.recognition import batching
from torchtimbre.recognition.classifiers.prediction import Encoding

CHUNK_FRAMES = 512
CHUNK_NOTES = 64
# The most in a CPU's batch.
_CPU_FRAMES = 1024
_CPU_NOTES = 96
_FRAME_SECONDS = HOP_LENGTH / SAMPLE_RATE
_HALF_WINDOW = LONG_WINDOW // HOP_LENGTH // 2
_FRAMES_BEFORE = _HALF_WINDOW - FRAMES[0]
_FRAMES_AFTER = _HALF_WINDOW + FRAMES[-1] + 1
# The network never hears digital silence in training, so a faint noise fills it. It is fixed to the recording's
# own time, so that chunks leave no trace.
_DITHER = torch.from_numpy(np.random.default_rng(0).normal(0, DITHER_RMS, (251, HOP_LENGTH)).astype(np.float32))


class _Chunk(NamedTuple):
    """The notes `start` to `stop` of a recording."""

    recording: int
    start: int
    stop: int


def _chunks(recording: int, onset_frames: np.ndarray) -> list[_Chunk]:
    chunks = []
    start = 0
    while start < len(onset_frames):
        stop = min(int(onset_frames.searchsorted(onset_frames[start] + CHUNK_FRAMES)), start + CHUNK_NOTES)
        chunks.append(_Chunk(recording, start, stop))
        start = stop
    return chunks


def _cut(audio: Tensor, table: np.ndarray, chunk: _Chunk) -> tuple[Tensor, Tensor, Tensor]:
    """A chunk's samples, the notes that sound in them with times in its own frames, and which are to be encoded."""
    first = int(table[chunk.start, 0]) - _FRAMES_BEFORE
    stop = int(table[chunk.stop - 1, 0]) + _FRAMES_AFTER
    dither = _DITHER[torch.arange(first, stop) % len(_DITHER)].flatten()[:-1]
    present = np.flatnonzero((table[:, 0] < stop) & (table[:, 1] >= first))
    wanted = present.searchsorted(np.arange(chunk.start, chunk.stop))
    notes = torch.from_numpy(table[present] - [first, first, 0]).float()
    return excerpt(audio, first, stop, HOP_LENGTH) + dither, notes, torch.from_numpy(wanted)


def _in_frames(notes: np.ndarray) -> np.ndarray:
    return np.column_stack([(notes[:, :2] / _FRAME_SECONDS).round(), notes[:, 2]])


class NoteEncoder:
    """`describe` turns patches on `device` into their features and their loudness. Results are on the CPU."""

    def __init__(
        self, patches: HarmonicPatches, describe: Callable[[Tensor], tuple[Tensor, Tensor]], device: torch.device
    ) -> None:
        self.patches = patches
        self.describe = describe
        self.device = device

    def _rows(self, audio: Tensor, notes: Tensor, item: Tensor, index: Tensor) -> Tensor:
        """The features and then the loudness of each of `notes[item, index]`, whose times are in frames."""
        audio, notes, item, index = (batching.to_device(x, self.device) for x in (audio, notes, item, index))
        onset, offset, pitch = notes.unbind(-1)
        table = NoteTable(pitch, onset * _FRAME_SECONDS, offset * _FRAME_SECONDS)
        features, loudness = self.describe(self.patches.of_notes(audio, table, item, index))
        return torch.cat([features.float(), loudness[:, None].float()], -1)

    @torch.no_grad()
    def encode(self, recordings: Sequence[Tensor], notes: Sequence[np.ndarray]) -> list[Encoding]:
        """`notes` are rows of onset, offset and pitch, in order of onset. Every recording has some."""
        tables = [_in_frames(array) for array in notes]

        def run(batch: list[_Chunk]) -> Sequence[Tensor]:
            cuts = (_cut(recordings[chunk.recording], tables[chunk.recording], chunk) for chunk in batch)
            audio, present, wanted = map(list, zip(*cuts))
            counts = [len(indices) for indices in wanted]
            item = torch.arange(len(batch)).repeat_interleave(torch.tensor(counts))
            rows = self._rows(pad_sequence(audio, True), pad_sequence(present, True, -1), item, torch.cat(wanted))
            return rows.split(counts)

        def share(chunk: _Chunk) -> float:
            first, last = tables[chunk.recording][[chunk.start, chunk.stop - 1], 0]
            return max((chunk.stop - chunk.start) / _CPU_NOTES, (last - first + _FRAMES_AFTER) / _CPU_FRAMES)

        pieces: list[list[Tensor]] = [[] for _ in tables]
        chunks = [chunk for number, table in enumerate(tables) for chunk in _chunks(number, table[:, 0])]
        for chunk, rows in batching.in_batches(run, chunks, self.device, share=share):
            pieces[chunk.recording].append(rows)
        return [Encoding.of(rows[:, :-1], rows[:, -1], array) for rows, array in zip(map(torch.cat, pieces), notes)]

    @torch.no_grad()
    def encode_in_clip(self, audio: Tensor, notes: np.ndarray, wanted: Sequence[int]) -> Encoding:
        """The same for the `wanted` notes of a short clip that is cut off, so that no silence is heard after it."""
        table = _in_frames(notes)
        first = max(int(table[wanted, 0].min()) - _FRAMES_BEFORE, 0)
        samples = audio[first * HOP_LENGTH :]
        samples = samples + _DITHER.flatten()[: len(samples)]
        present = torch.from_numpy(table - [first, first, 0]).float()
        index = torch.tensor(wanted)
        rows = self._rows(samples[None], present[None], torch.zeros_like(index), index).cpu()
        return Encoding.of(rows[:, :-1], rows[:, -1], notes[wanted])
