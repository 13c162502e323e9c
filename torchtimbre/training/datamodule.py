"""Endless chords for Lightning."""

from collections.abc import Iterator
from typing import Any

import lightning

from torchtimbre._checks import check_count
from torchtimbre.data.bank import NoteBank
from torchtimbre.data.mixer import ChordMixer, Chords
from torchtimbre.data.settings import MixerSettings

_TRAINING, _VALIDATION = 0, 1


class _Steps:
    """Stands in for a data loader. It hands out step numbers; the chords are made on the device."""

    def __init__(self, steps: range) -> None:
        self.steps = steps

    def __len__(self) -> int:
        return len(self.steps)

    def __iter__(self) -> Iterator[int]:
        return iter(self.steps)


class ChordDataModule(lightning.LightningDataModule):
    """Gives a LightningModule `Chords` that are mixed on its own device.

    A training batch depends only on (seed, rank, epoch, step), so runs repeat, no two ranks or epochs share
    chords, and a resumed run rejoins its stream. Validation is one fixed set of batches, dealt out among the
    ranks. Its labels index the training bank's instruments.
    """

    def __init__(
        self,
        bank: NoteBank,
        settings: MixerSettings | None = None,
        *,
        batch_size: int = 32,
        steps_per_epoch: int = 100,
        seed: int = 0,
        validation_bank: NoteBank | None = None,
        validation_settings: MixerSettings | None = None,
        validation_steps: int = 8,
    ) -> None:
        super().__init__()
        check_count("batch_size", batch_size)
        check_count("steps_per_epoch", steps_per_epoch)
        check_count("seed", seed, 0)
        self.batch_size, self.steps_per_epoch, self.seed = batch_size, steps_per_epoch, seed
        self.mixer = ChordMixer(bank, settings)
        self.validation_mixer, self.validation_steps = None, 0
        if validation_bank is not None:
            shared = [name for name in validation_bank.instruments if name in bank.instruments]
            self.validation_steps = validation_steps
            self.validation_mixer = ChordMixer(
                validation_bank.select(instruments=shared),
                validation_settings or MixerSettings.plain(polyphony=(1, 4)),
                classes=bank.instruments,
            )

    def train_dataloader(self) -> _Steps:
        return _Steps(range(self.steps_per_epoch))

    def val_dataloader(self) -> _Steps:
        assert self.trainer is not None
        ranks = self.trainer.world_size
        # A rank with nothing to validate would leave the others waiting for it.
        return _Steps(
            range(self.trainer.global_rank, self.validation_steps and max(self.validation_steps, ranks), ranks)
        )

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Chords:
        trainer = self.trainer
        assert trainer is not None
        device = trainer.strategy.root_device
        if trainer.training or self.validation_mixer is None:
            key = self.seed, _TRAINING, trainer.global_rank, trainer.current_epoch, batch
            return self.mixer.to(device)(self.batch_size, key)
        return self.validation_mixer.to(device)(self.batch_size, (self.seed, _VALIDATION, batch))
