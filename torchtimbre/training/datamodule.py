"""Endless chords and passages for Lightning."""

from collections.abc import Iterator, Sequence
from typing import Any

import lightning

from torchtimbre._checks import check_count
from torchtimbre.data.bank import NoteBank
from torchtimbre.mixing.mixer import ChordMixer
from torchtimbre.mixing.passages import PassageMixer
from torchtimbre.mixing.settings import MixerSettings, PassageSettings

_TRAINING, _VALIDATION = 0, 1


class _Steps:
    """Stands in for a data loader. It hands out step numbers; the chords are made on the device."""

    def __init__(self, steps: range) -> None:
        self.steps = steps

    def __len__(self) -> int:
        return len(self.steps)

    def __iter__(self) -> Iterator[int]:
        return iter(self.steps)


class MixtureDataModule(lightning.LightningDataModule):
    """Gives a LightningModule what `mixer` makes on its own device.

    A training batch depends only on (seed, rank, epoch, step), so runs repeat, no two ranks or epochs share
    mixtures, and a resumed run rejoins its stream. Validation is one fixed set of batches, dealt out among the
    ranks.
    """

    def __init__(
        self, mixer: Any, validation_mixer: Any, batch_size: int, steps_per_epoch: int, seed: int, validation_steps: int
    ) -> None:
        super().__init__()
        check_count("batch_size", batch_size)
        check_count("steps_per_epoch", steps_per_epoch)
        check_count("seed", seed, 0)
        self.batch_size, self.steps_per_epoch, self.seed = batch_size, steps_per_epoch, seed
        self.mixer, self.validation_mixer = mixer, validation_mixer
        self.validation_steps = 0 if validation_mixer is None else validation_steps

    def train_dataloader(self) -> _Steps:
        return _Steps(range(self.steps_per_epoch))

    def val_dataloader(self) -> _Steps:
        assert self.trainer is not None
        ranks = self.trainer.world_size
        # A rank with nothing to validate would leave the others waiting for it.
        return _Steps(
            range(self.trainer.global_rank, self.validation_steps and max(self.validation_steps, ranks), ranks)
        )

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        trainer = self.trainer
        assert trainer is not None
        device = trainer.strategy.root_device
        if trainer.training or self.validation_mixer is None:
            key = self.seed, _TRAINING, trainer.global_rank, trainer.current_epoch, batch
            return self.mixer.to(device)(self.batch_size, key)
        return self.validation_mixer.to(device)(self.batch_size, (self.seed, _VALIDATION, batch))


def _known_to(bank: NoteBank, notes: NoteBank) -> NoteBank:
    return notes.select(instruments=[name for name in notes.instruments if name in bank.instruments])


class ChordDataModule(MixtureDataModule):
    """Gives a LightningModule `Chords`. Validation labels index the training bank's instruments."""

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
        validation = None
        if validation_bank is not None:
            plain = validation_settings or MixerSettings.plain(polyphony=(1, 4))
            validation = ChordMixer(_known_to(bank, validation_bank), plain, classes=bank.instruments)
        super().__init__(ChordMixer(bank, settings), validation, batch_size, steps_per_epoch, seed, validation_steps)


class PassageDataModule(MixtureDataModule):
    """Gives a LightningModule `Passages`. Labels index `classes`, by default the training bank's instruments."""

    def __init__(
        self,
        bank: NoteBank,
        settings: PassageSettings | None = None,
        *,
        classes: Sequence[str] | None = None,
        batch_size: int = 6,
        steps_per_epoch: int = 100,
        seed: int = 0,
        validation_bank: NoteBank | None = None,
        validation_steps: int = 24,
    ) -> None:
        mixer, validation = PassageMixer(bank, settings, classes=classes), None
        if validation_bank is not None:
            validation = PassageMixer(_known_to(bank, validation_bank), settings, classes=mixer.classes)
        super().__init__(mixer, validation, batch_size, steps_per_epoch, seed, validation_steps)
