"""Feeding a `NoteTransformer` on a CPU: one core renders notes into the cache while the others learn."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import DataLoader

from torchtimbre.recognition import bundled
from torchtimbre.training.datamodule import MixtureDataModule, float32_by_default
from torchtimbre.training.note_batches import NoteBatch
from torchtimbre.training.note_cache import NoteCache
from torchtimbre.training.note_rendering import NoteRenderer
from torchtimbre.training.recipe import Recipe
from torchtimbre.training.steps import Steps

_TRAINING = 0
_VALIDATION = 1
_BATCHES_AHEAD = 12
_CORES_FOR_A_WORKER = 2
_MOST_VALIDATION_STEPS = 64
_VALIDATION_SHARE = 0.1  # of an epoch's steps


class CachedNotesDataModule(MixtureDataModule):
    """Gives `NoteBatch`es from the mixers of `passages`. The cache lies in `folder`."""

    def __init__(self, passages: MixtureDataModule, recipe: Recipe, folder: Path) -> None:
        validation_steps = min(1 + int(_VALIDATION_SHARE * recipe.steps_per_epoch), _MOST_VALIDATION_STEPS)
        sizes = recipe.batch_size, recipe.steps_per_epoch, recipe.seed, validation_steps
        super().__init__(passages.mixer, passages.validation_mixer, *sizes)
        self.mixer_of_shard = passages.mixer_of_shard
        self.recipe = recipe
        self.folder = folder

    def _cache(self, mixer: Any, stream: tuple[int, ...]) -> NoteCache:
        renderer = NoteRenderer(mixer, bundled.note_finder(torch.device("cpu")))
        folder = self.folder / "-".join(map(str, stream))
        steps = self.recipe.epochs * self.steps_per_epoch
        return NoteCache(renderer, stream, self.batch_size, folder, steps, self.recipe.passes)

    def _training_batches(self, first: int) -> Iterator[NoteBatch]:
        trainer = self._trainer
        with float32_by_default():
            cache = self._cache(self._epochs_mixer(), (self.seed, _TRAINING, trainer.global_rank))
        start = trainer.current_epoch * self.steps_per_epoch
        workers = self.recipe.workers
        if workers is None:
            workers = (os.cpu_count() or 1) // trainer.num_devices // _CORES_FOR_A_WORKER
        loader = DataLoader(
            cache,
            batch_size=None,
            sampler=range(start + first, start + self.steps_per_epoch),
            num_workers=workers,
            prefetch_factor=_BATCHES_AHEAD if workers else None,
            generator=torch.Generator("cpu"),  # or the loader would draw a seed from the one that dropout uses
        )
        return iter(loader)

    def _validation_batches(self, first: int) -> Iterator[NoteBatch]:
        # The same in every cycle and for every seed, so that runs can be compared.
        cache = self._cache(self.validation_mixer, (0, _VALIDATION, self._trainer.global_rank))
        return map(cache.batch, range(first, self.validation_steps))

    def train_dataloader(self) -> Steps:
        return Steps(self.steps_per_epoch, self._training_batches)

    def val_dataloader(self) -> Steps:
        return Steps(self.validation_steps, self._validation_batches if self.validation_steps else None)

    def on_after_batch_transfer(self, batch: NoteBatch, dataloader_idx: int) -> NoteBatch:
        return batch
