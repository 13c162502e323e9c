"""Encoding each note of some recordings with a `PartRecogniser`, in chunks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchtimbre.functional.spectra import excerpt
from torchtimbre.models.base import SAMPLE_RATE
from torchtimbre.models.evidence import Evidence
from torchtimbre.models.note_encoder import GESTURES
from torchtimbre.models.part_recogniser import PartRecogniser
from torchtimbre.models.patches import FRAMES, HOP_LENGTH, LONG_WINDOW, NoteTable
from torchtimbre.recognition import batching
from torchtimbre.recognition.steadiness import favour_oscillators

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
_DITHER = torch.from_numpy(np.random.default_rng(0).normal(0, 3e-5, (251, HOP_LENGTH)).astype(np.float32))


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


def _encode(audio: Tensor, notes: Tensor, item: Tensor, index: Tensor, model: PartRecogniser) -> Tensor:
    """A row for each of `notes[item, index]`, on the model's device. `notes` have their times in frames."""
    device = model.context.by_class.device
    audio, notes, item, index = (batching.to_device(x, device) for x in (audio, notes, item, index))
    onset, offset, pitch = notes.unbind(-1)
    table = NoteTable(pitch, onset * _FRAME_SECONDS, offset * _FRAME_SECONDS)
    patch = model.patches.of_notes(audio, table, item, index)
    encoded, gestures = model.hear_with_gestures(patch)
    columns = [
        favour_oscillators(encoded.logits, patch, model.classes),
        encoded.player,
        gestures,
        encoded.loudness[:, None],
    ]
    return torch.cat([column.float() for column in columns], -1)


def _sizes(model: PartRecogniser) -> list[int]:
    return [len(model.classes) + 1, model.player_size, GESTURES, 1]


def _evidence(rows: Tensor, notes: np.ndarray, model: PartRecogniser) -> Evidence:
    logits, player, gestures, loudness = rows.split(_sizes(model), -1)
    onset, offset, pitch = torch.from_numpy(notes).float().T
    return Evidence(logits / model.config["temperature"], player, gestures, loudness[:, 0], pitch, onset, offset)


def _in_frames(notes: np.ndarray) -> np.ndarray:
    return np.column_stack([(notes[:, :2] / _FRAME_SECONDS).round(), notes[:, 2]])


@torch.no_grad()
def encode_notes(recordings: Sequence[Tensor], notes: Sequence[np.ndarray], model: PartRecogniser) -> list[Evidence]:
    """What each note tells on its own, on the CPU. `notes` are rows of onset, offset and pitch, in order of onset."""
    tables = [_in_frames(array) for array in notes]

    def run(batch: list[_Chunk]) -> Sequence[Tensor]:
        cuts = (_cut(recordings[chunk.recording], tables[chunk.recording], chunk) for chunk in batch)
        audio, present, wanted = map(list, zip(*cuts))
        counts = [len(indices) for indices in wanted]
        item = torch.arange(len(batch)).repeat_interleave(torch.tensor(counts))
        rows = _encode(pad_sequence(audio, True), pad_sequence(present, True, -1), item, torch.cat(wanted), model)
        return rows.split(counts)

    def share(chunk: _Chunk) -> float:
        first, last = tables[chunk.recording][[chunk.start, chunk.stop - 1], 0]
        return max((chunk.stop - chunk.start) / _CPU_NOTES, (last - first + _FRAMES_AFTER) / _CPU_FRAMES)

    results = [torch.empty(len(table), sum(_sizes(model)), dtype=torch.float32) for table in tables]
    chunks = [chunk for number, table in enumerate(tables) for chunk in _chunks(number, table[:, 0])]
    for chunk, result in batching.in_batches(run, chunks, model.context.by_class.device, share=share):
        results[chunk.recording][chunk.start : chunk.stop] = result
    return [_evidence(rows, array, model) for rows, array in zip(results, notes)]


@torch.no_grad()
def encode_in_clip(audio: Tensor, notes: np.ndarray, wanted: Sequence[int], model: PartRecogniser) -> Evidence:
    """The same for the `wanted` notes of a short clip that is cut off, so that no silence is heard after it."""
    table = _in_frames(notes)
    first = max(int(table[wanted, 0].min()) - _FRAMES_BEFORE, 0)
    samples = audio[first * HOP_LENGTH :]
    samples = samples + _DITHER.flatten()[: len(samples)]
    present = torch.from_numpy(table - [first, first, 0]).float()
    index = torch.tensor(wanted)
    rows = _encode(samples[None], present[None], torch.zeros_like(index), index, model)
    return _evidence(rows.cpu(), notes[wanted], model)
