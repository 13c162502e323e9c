"""Endless chords and passages for Lightning."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import lightning
import torch

from torchtimbre._checks import check_count
from torchtimbre.data.bank import NoteBank
from torchtimbre.mixing.mixer import ChordMixer
from torchtimbre.mixing.passages import PassageMixer
from torchtimbre.mixing.settings import MixerSettings, PassageSettings

_TRAINING, _VALIDATION = 0, 1


class _Steps:
    """Stands in for a data loader. It hands out step numbers; the mixtures are made on the device.

    Lightning stores its state, so a run that resumes in the middle of an epoch goes on from there.
    """

    def __init__(self, count: int) -> None:
        self.count, self._served, self._resume_at = count, 0, 0

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[int]:
        self._served, self._resume_at = self._resume_at, 0
        while self._served < self.count:
            self._served += 1
            yield self._served - 1

    def state_dict(self) -> dict[str, int]:
        return {"served": self._served % max(self.count, 1)}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self._resume_at = state["served"]


@contextmanager
def _float32_by_default() -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def _share(batch: Any, rank: int, ranks: int) -> Any:
    """One rank's items. A rank with none gets a silent one with no notes, so that the others need not wait for it."""
    first = min(rank, len(batch.audio) - 1)
    own = batch._replace(**{name: x[first::ranks] for name, x in batch._asdict().items() if name != "sample_rate"})
    return own if first == rank else own._replace(audio=own.audio * 0, label=own.label * 0 - 1)


class MixtureDataModule(lightning.LightningDataModule):
    """Gives a LightningModule what `mixer` makes on its own device.

    A training batch depends only on (seed, rank, epoch, step), so runs repeat, no two ranks or epochs share
    mixtures, and a resumed run rejoins its stream. Validation is one fixed set of batches, whose items are dealt
    out among the ranks.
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
        self.mixer_of_shard: Callable[[int], Any] | None = None
        """If set, every rank gets a new mixer from it for every epoch."""
        self._shard = 0

    def train_dataloader(self) -> _Steps:
        return _Steps(self.steps_per_epoch)

    def val_dataloader(self) -> _Steps:
        return _Steps(self.validation_steps)

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        trainer = self.trainer
        assert trainer is not None
        device, rank, ranks = trainer.strategy.root_device, trainer.global_rank, trainer.world_size
        # Under Lightning's 64-true and bf16-true the default dtype changes, but sound is mixed in float32.
        with _float32_by_default():
            if not trainer.training and self.validation_mixer is not None:
                whole = self.validation_mixer.to(device)(self.batch_size, (self.seed, _VALIDATION, batch))
                return _share(whole, rank, ranks)
            if self.mixer_of_shard and self._shard != (shard := trainer.current_epoch * ranks + rank):
                self.mixer = None  # the old shard leaves before the new one comes
                self.mixer, self._shard = self.mixer_of_shard(shard), shard
            return self.mixer.to(device)(self.batch_size, (self.seed, _TRAINING, rank, trainer.current_epoch, batch))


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
