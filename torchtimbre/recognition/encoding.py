"""Encoding each note of some recordings with a `PartRecogniser`, in chunks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchtimbre.functional.spectra import excerpt
from torchtimbre.models.evidence import Evidence
from torchtimbre.models.note_encoder import GESTURES
from torchtimbre.models.part_recogniser import PartRecogniser
from torchtimbre.models.patches import FRAMES, HOP_LENGTH, LONG_WINDOW, NoteTable
from torchtimbre.recognition import batching

CHUNK_FRAMES = 512
CHUNK_NOTES = 64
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


@torch.no_grad()
def encode_notes(recordings: Sequence[Tensor], notes: Sequence[np.ndarray], model: PartRecogniser) -> list[Evidence]:
    """What each note tells on its own, on the CPU. `notes` are rows of onset, offset and pitch, in order of onset."""
    device = model.context.by_class.device
    frame_seconds = HOP_LENGTH / model.sample_rate
    tables = [np.column_stack([(array[:, :2] / frame_seconds).round(), array[:, 2]]) for array in notes]

    def run(batch: list[_Chunk]) -> Sequence[Tensor]:
        cuts = (_cut(recordings[chunk.recording], tables[chunk.recording], chunk) for chunk in batch)
        audio, present, wanted = zip(*cuts)
        onset, offset, pitch = pad_sequence(list(present), True, -1).to(device).unbind(-1)
        table = NoteTable(pitch, onset * frame_seconds, offset * frame_seconds)
        counts = [len(indices) for indices in wanted]
        item = torch.arange(len(batch)).repeat_interleave(torch.tensor(counts))
        samples = pad_sequence(list(audio), True).to(device)
        patches = model.patches.of_notes(samples, table, item.to(device), torch.cat(wanted).to(device))
        encoded, gestures = model.hear_with_gestures(patches)
        columns = [encoded.logits, encoded.player, gestures, encoded.loudness[:, None]]
        return torch.cat([column.float() for column in columns], -1).split(counts)

    sizes = [len(model.classes) + 1, model.player_size, GESTURES, 1]
    results = [torch.empty(len(table), sum(sizes), dtype=torch.float32) for table in tables]
    chunks = [chunk for number, table in enumerate(tables) for chunk in _chunks(number, table[:, 0])]
    for chunk, result in batching.in_batches(run, chunks, lambda chunk: 0, batching.batch_size(device)):
        results[chunk.recording][chunk.start : chunk.stop] = result
    evidence = []
    for result, array in zip(results, notes):
        logits, player, gestures, loudness = result.split(sizes, -1)
        onset, offset, pitch = torch.from_numpy(array).float().T
        logits = logits / model.config["temperature"]
        evidence.append(Evidence(logits, player, gestures, loudness[:, 0], pitch, onset, offset))
    return evidence
