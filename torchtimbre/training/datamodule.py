"""Endless chords and passages for Lightning."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import lightning
import torch

from torchtimbre._numbers import check_count
from torchtimbre.data.bank import NoteBank
from torchtimbre.data.tracks import Track
from torchtimbre.mixing.mixer import ChordMixer
from torchtimbre.mixing.passages import PassageMixer
from torchtimbre.mixing.settings import MixerSettings, PassageSettings
from torchtimbre.training.steps import Plans, Steps

_TRAINING = 0
_VALIDATION = 1
_MOST_WORKERS = 16


@contextmanager
def float32_by_default() -> Iterator[None]:
    """Under Lightning's 64-true and bf16-true the default dtype changes, but sound is mixed in float32."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def _share(batch: Any, rank: int, ranks: int) -> Any:
    """One rank's items. A rank with none gets a silent one with no notes, so that the others need not wait for it."""
    first = min(rank, len(batch.audio) - 1)
    tensors = {name: tensor for name, tensor in batch._asdict().items() if name != "sample_rate"}
    items = batch._replace(**{name: tensor[first::ranks] for name, tensor in tensors.items()})
    return items if first == rank else items._replace(audio=items.audio * 0, label=items.label * 0 - 1)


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
        self.mixer = mixer
        self.validation_mixer = validation_mixer
        self.batch_size = batch_size
        self.steps_per_epoch = steps_per_epoch
        self.seed = seed
        self.validation_steps = 0 if validation_mixer is None else validation_steps
        self.mixer_of_shard: Callable[[int], Any] | None = None
        """If set, every rank gets a new mixer from it for every epoch."""
        self._shard = 0

    @property
    def _trainer(self) -> lightning.Trainer:
        assert self.trainer is not None
        return self.trainer

    @property
    def _stream(self) -> tuple[int, ...]:
        return self.seed, _TRAINING, self._trainer.global_rank, self._trainer.current_epoch

    def _epochs_mixer(self) -> Any:
        trainer = self._trainer
        shard = trainer.current_epoch * trainer.world_size + trainer.global_rank
        if self.mixer_of_shard and shard != self._shard:
            self.mixer = None  # the old shard leaves before the new one comes
            self.mixer = self.mixer_of_shard(shard)
            self._shard = shard
        return self.mixer.to(trainer.strategy.root_device)

    def _training_batch(self, step: Any) -> Any:
        return self._epochs_mixer()(self.batch_size, (*self._stream, step))

    def train_dataloader(self) -> Steps:
        return Steps(self.steps_per_epoch)

    def val_dataloader(self) -> Steps:
        return Steps(self.validation_steps)

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        trainer = self._trainer
        with float32_by_default():
            if trainer.training or self.validation_mixer is None:
                return self._training_batch(batch)
            mixer = self.validation_mixer.to(trainer.strategy.root_device)
            whole = mixer(self.batch_size, (self.seed, _VALIDATION, batch))
            return _share(whole, trainer.global_rank, trainer.world_size)


def _known_to(classes: Sequence[str], notes: NoteBank) -> NoteBank:
    return notes.select(instruments=[name for name in notes.instruments if name in classes])


class ChordDataModule(MixtureDataModule):
    """Gives a LightningModule `Chords`, mixed on its device. A batch depends only on (seed, rank, epoch, step).

    Args:
        bank: the notes to train on. Labels index its instruments, in validation too.
        settings: what the training mixer draws.
        batch_size: chords in a step, on each device.
        steps_per_epoch: the chords never end, so an epoch is only the span between checkpoints.
        seed: decides every batch.
        validation_bank: other players' notes, if there is to be validation.
        validation_settings: the default is plain chords of one to four notes.
        validation_steps: batches in the fixed validation set.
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
        validation = None
        if validation_bank is not None:
            plain = validation_settings or MixerSettings.plain(polyphony=(1, 4))
            validation = ChordMixer(_known_to(bank.instruments, validation_bank), plain, classes=bank.instruments)
        super().__init__(ChordMixer(bank, settings), validation, batch_size, steps_per_epoch, seed, validation_steps)


class PassageDataModule(MixtureDataModule):
    """Gives a LightningModule `Passages`, which workers plan and its device renders.

    A batch depends only on (seed, rank, epoch, step), however many workers there are.

    Args:
        bank: the notes to train on. It may be None if there are `tracks`.
        settings: what the mixers draw.
        classes: the names that labels index. The default is the instruments of the bank and the tracks.
        batch_size: passages in a step, on each device.
        steps_per_epoch: the passages never end, so an epoch is only the span between checkpoints.
        seed: decides every batch.
        validation_bank: other players' notes, if there is to be validation.
        validation_steps: batches in the fixed validation set.
        tracks: real recordings to train on, from `load_recordings`.
        validation_tracks: other players' recordings.
        workers: processes that plan ahead, for each device. The default is none on a CPU, and else the cores that
            each device has, less one.
    """

    def __init__(
        self,
        bank: NoteBank | None,
        settings: PassageSettings | None = None,
        *,
        classes: Sequence[str] | None = None,
        batch_size: int = 6,
        steps_per_epoch: int = 100,
        seed: int = 0,
        validation_bank: NoteBank | None = None,
        validation_steps: int = 24,
        tracks: Sequence[Track] = (),
        validation_tracks: Sequence[Track] = (),
        workers: int | None = None,
    ) -> None:
        if workers is not None:
            check_count("workers", workers, 0)
        mixer = PassageMixer(bank, settings, classes=classes, tracks=tracks)
        validation = None
        known_tracks = [track for track in validation_tracks if set(track.instruments) <= set(mixer.classes)]
        if validation_bank is not None or known_tracks:
            known_notes = validation_bank and _known_to(mixer.classes, validation_bank)
            validation = PassageMixer(known_notes, settings, classes=mixer.classes, tracks=known_tracks)
        super().__init__(mixer, validation, batch_size, steps_per_epoch, seed, validation_steps)
        self.workers = workers

    def _planned(self, first: int) -> Iterator[Any]:
        if self.trainer is None:  # nothing says which epoch or rank this is
            return iter(range(first, self.steps_per_epoch))
        device = self.trainer.strategy.root_device
        spare_cores = (os.cpu_count() or 1) // self.trainer.num_devices - 1
        automatic = 0 if device.type == "cpu" else min(max(spare_cores, 0), _MOST_WORKERS)
        with float32_by_default():
            mixer = self._epochs_mixer()
        plans = Plans(mixer.planner, mixer.settings, self.batch_size, self._stream, for_cpu=device.type == "cpu")
        workers = automatic if self.workers is None else self.workers
        return plans.ahead(range(first, self.steps_per_epoch), workers, pin_memory=device.type == "cuda")

    def _training_batch(self, step: Any) -> Any:
        return super()._training_batch(step) if isinstance(step, int) else self.mixer.render_planned(step)

    def train_dataloader(self) -> Steps:
        return Steps(self.steps_per_epoch, self._planned)
