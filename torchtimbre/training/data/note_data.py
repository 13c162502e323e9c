"""Feeding a `NoteTransformer` on a CPU: some cores render notes into the cache while the others learn."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from torchtimbre.recognition import bundled
from torchtimbre.training.data.datamodule import TRAINING, VALIDATION, MixtureDataModule
from torchtimbre.training.data.note_batches import ROW_NOTES
from torchtimbre.training.data.note_cache import NoteCache
from torchtimbre.training.data.note_rendering import NoteRenderer
from torchtimbre.training.data.steps import Pending, Workers, usable_cores
from torchtimbre.training.recipe import Recipe

NOTES_PER_PASSAGE = 32
"""A step has so many notes for each passage of the recipe's batch size."""

_BATCHES_AHEAD = 12
_CORES_FOR_A_WORKER = 2
_MOST_WORKERS = 8
_MOST_VALIDATION_STEPS = 64
_VALIDATION_SHARE = 0.1  # of an epoch's steps


class CachedNotesDataModule(MixtureDataModule):
    """Gives `NoteBatch`es from the mixers of `passages`. The cache lies in `folder`."""

    def __init__(self, passages: MixtureDataModule, recipe: Recipe, folder: Path) -> None:
        rows = math.ceil(recipe.batch_size * NOTES_PER_PASSAGE / ROW_NOTES)
        validation_steps = min(1 + int(_VALIDATION_SHARE * recipe.steps_per_epoch), _MOST_VALIDATION_STEPS)
        sizes = rows, recipe.steps_per_epoch, recipe.seed, validation_steps
        super().__init__(passages.mixer, passages.validation_mixer, *sizes)
        self.mixer_of_shard = passages.mixer_of_shard
        self.recipe = recipe
        self.folder = folder

    def _cache(self, mixer: Any, stream: tuple[int, ...]) -> NoteCache:
        renderer = NoteRenderer(mixer, bundled.note_finder(torch.device("cpu")))
        folder = self.folder / "-".join(map(str, stream))
        steps = self.recipe.epochs * self.steps_per_epoch
        return NoteCache(renderer, stream, self.batch_size, folder, steps, self.recipe.passes)

    def _start_workers(self, mixer: Any) -> Workers:
        count = self.recipe.workers
        if count is None:
            count = min(usable_cores() // self._place.devices // _CORES_FOR_A_WORKER, _MOST_WORKERS)
        cache = self._cache(mixer, (self.seed, TRAINING, self._place.rank))
        return Workers(cache, cache.evenly_loaded(count), _BATCHES_AHEAD)

    def _training_batches(self, first: int) -> Iterator[Pending]:
        start = self._place.epoch * self.steps_per_epoch
        for batch in self._epochs_workers().fetch(range(start + first, start + self.steps_per_epoch)):
            yield Pending(lambda batch=batch: batch)  # type: ignore[misc]

    def _fixed_batch(self, stream: int, step: int) -> Any:
        # The same in every cycle and for every seed, so that runs can be compared.
        return self._cache(self.validation_mixer, (0, VALIDATION, self._place.rank)).batch(step)
