"""A bounded cache of rendered notes on disk. Rendering costs more than learning, so each note serves again."""

import math
from pathlib import Path

import safetensors.torch
from torch.utils.data import Dataset

from torchtimbre.io.atomic import write_bytes
from torchtimbre.training.data.note_batches import ROW_NOTES, NoteBatch
from torchtimbre.training.data.note_rendering import NoteRenderer

CACHED_NOTES = 600_000  # of 7 kB each


class NoteCache(Dataset):
    """The batch of each step. Of every `passes` steps one is fresh, and the others are batches from long before.

    A batch depends only on `stream` and its number, so one that is missing is simply rendered again.
    """

    def __init__(
        self, renderer: NoteRenderer, stream: tuple[int, ...], rows: int, folder: Path, steps: int, passes: int
    ) -> None:
        self.renderer = renderer
        self.stream = stream
        self.rows = rows
        self.folder = folder
        self.passes = passes
        waiting = min(CACHED_NOTES // (rows * ROW_NOTES), steps // passes // 4)
        self.lag = waiting // max(passes - 1, 1)  # fresh batches between two passes over one

    def _path(self, number: int) -> Path:
        return self.folder / f"{number}.safetensors"

    def evenly_loaded(self, workers: int) -> int:
        """So many workers, or a few more, so that each gets its share of the fresh batches."""
        # They take the steps in turn, so with a common factor only some would ever render.
        while workers and math.gcd(workers, self.passes) > 1:
            workers += 1
        return workers

    def number_of(self, step: int) -> int:
        """Which batch a step learns from."""
        newest, visit = divmod(step, self.passes)
        # Early on nothing is old enough, and another batch stands in.
        return (newest - visit * self.lag) % (newest + 1)

    def batch(self, number: int) -> NoteBatch:
        path = self._path(number)
        try:
            return NoteBatch(**safetensors.torch.load(path.read_bytes()))
        except FileNotFoundError:
            batch = self.renderer(self.rows, (*self.stream, number))
        write_bytes(path, safetensors.torch.save(batch._asdict()))
        return batch

    def __getitem__(self, step: int) -> NoteBatch:
        number = self.number_of(step)
        batch = self.batch(number)
        if number == step // self.passes - (self.passes - 1) * self.lag and step % self.passes == self.passes - 1:
            self._path(number).unlink(missing_ok=True)  # that was its last pass
        return batch
