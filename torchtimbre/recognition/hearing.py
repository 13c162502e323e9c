"""Listening to each note of some recordings with a `PartRecogniser`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchtimbre.functional.spectra import excerpt
from torchtimbre.models.context import Evidence
from torchtimbre.models.part_recogniser import PartRecogniser
from torchtimbre.models.patches import FRAMES, HOP_LENGTH, LONG_WINDOW, NoteTable
from torchtimbre.notes.note import Note, note_array
from torchtimbre.recognition import batching

CHUNK_FRAMES, CHUNK_NOTES = 512, 64
_BEFORE, _AFTER = (reach + LONG_WINDOW // HOP_LENGTH // 2 for reach in (-FRAMES[0], FRAMES[-1] + 1))
# The network never hears digital silence in training, so a faint noise fills it. It is fixed to the recording's
# own time, so that chunks leave no trace.
_DITHER = torch.from_numpy(np.random.default_rng(0).normal(0, 3e-5, (251, HOP_LENGTH)).astype(np.float32))


class _Chunk(NamedTuple):
    """The notes `start` to `stop` of a recording."""

    recording: int
    start: int
    stop: int


def _chunks(recording: int, onset_frames: np.ndarray) -> list[_Chunk]:
    chunks, start = [], 0
    while start < len(onset_frames):
        stop = min(int(onset_frames.searchsorted(onset_frames[start] + CHUNK_FRAMES)), start + CHUNK_NOTES)
        chunks.append(_Chunk(recording, start, stop))
        start = stop
    return chunks


def _cut(audio: Tensor, table: np.ndarray, chunk: _Chunk) -> tuple[Tensor, Tensor, Tensor]:
    """A chunk's samples, the notes that sound in them with times in its own frames, and which are to be heard."""
    first, stop = int(table[chunk.start, 0]) - _BEFORE, int(table[chunk.stop - 1, 0]) + _AFTER
    dither = _DITHER[torch.arange(first, stop) % len(_DITHER)].flatten()[:-1]
    present = np.flatnonzero((table[:, 0] < stop) & (table[:, 1] >= first))
    heard = present.searchsorted(np.arange(chunk.start, chunk.stop))
    notes = torch.from_numpy(table[present] - [first, first, 0]).float()
    return excerpt(audio, first, stop, HOP_LENGTH) + dither, notes, torch.from_numpy(heard)


@torch.inference_mode()
def hear(recordings: Sequence[Tensor], notes: Sequence[list[Note]], model: PartRecogniser) -> list[Evidence]:
    """What each note tells on its own, on the CPU. Each recording's notes are in order of onset."""
    device, seconds = model.context.by_class.device, HOP_LENGTH / model.sample_rate
    arrays = [note_array(own) for own in notes]
    tables = [np.column_stack([(array[:, :2] / seconds).round(), array[:, 2]]) for array in arrays]

    def run(batch: list[_Chunk]) -> Sequence[Tensor]:
        audio, present, heard = zip(*(_cut(recordings[c.recording], tables[c.recording], c) for c in batch))
        onset, offset, pitch = pad_sequence(list(present), True, -1).to(device).unbind(-1)
        counts = [len(own) for own in heard]
        item = torch.arange(len(batch)).repeat_interleave(torch.tensor(counts))
        table = NoteTable(pitch, onset * seconds, offset * seconds)
        samples = pad_sequence(list(audio), True).to(device)
        result = model.hear(model.patches.of_notes(samples, table, item.to(device), torch.cat(heard).to(device)))
        return torch.cat([result.logits.float(), result.player.float(), result.loudness[:, None]], -1).split(counts)

    chunks = [chunk for number, table in enumerate(tables) for chunk in _chunks(number, table[:, 0])]
    sizes = len(model.classes) + 1, model.player_size, 1
    results = [torch.empty(len(table), sum(sizes)) for table in tables]
    for chunk, result in batching.in_batches(run, chunks, lambda chunk: 0, batching.batch_size(device)):
        results[chunk.recording][chunk.start : chunk.stop] = result
    evidence = []
    for result, array in zip(results, arrays):
        (logits, player, loudness), (onset, offset, pitch) = result.split(sizes, -1), torch.from_numpy(array).float().T
        evidence.append(Evidence(logits / model.config["temperature"], player, loudness[:, 0], pitch, onset, offset))
    return evidence
