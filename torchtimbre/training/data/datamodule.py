"""Endless chords and passages for Lightning."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import lightning
import torch
from torch import distributed

from torchtimbre._numbers import check_count
from torchtimbre.data.bank import NoteBank
from torchtimbre.data.recorded.tracks import Track
from torchtimbre.mixing.chords.mixer import ChordMixer
from torchtimbre.mixing.passages import PassageMixer
from torchtimbre.mixing.render.mixdown import PlannedBatch
from torchtimbre.mixing.settings import MixerSettings, PassageSettings
from torchtimbre.training.data.steps import Pending, Plans, Steps, Workers, usable_cores

TRAINING = 0
VALIDATION = 1
_TEST = 6  # the streams between are for k-means, exemplars and the like
_FIXED_STEPS = 8  # of `test` and `predict`, where there is no validation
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


class _Place(NamedTuple):
    """Where in a run the batches are asked for."""

    epoch: int
    rank: int = 0
    ranks: int = 1
    devices: int = 1
    device: torch.device | None = None


class MixtureDataModule(lightning.LightningDataModule):
    """Gives what `mixer` makes: under a `Trainer` on its device, and otherwise wherever the mixer is.

    A training batch depends only on (seed, rank, epoch, step), so runs repeat, no two ranks or epochs share
    mixtures, and a resumed run rejoins its stream. Without a `Trainer`, each pass over a training loader is the next
    epoch. Validation, test and prediction each have one fixed set of batches, whose items the ranks share out.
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
        self._own_epoch = -1
        self._workers: dict[Any, Workers] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_workers": {}}

    @property
    def _running_trainer(self) -> lightning.Trainer | None:
        return self.trainer if self.trainer is not None and self.trainer.state.status == "running" else None

    @property
    def _place(self) -> _Place:
        trainer = self._running_trainer
        if trainer is None:
            is_shared = distributed.is_available() and distributed.is_initialized()
            ranks = (distributed.get_rank(), distributed.get_world_size()) if is_shared else (0, 1)
            return _Place(self._own_epoch, *ranks)
        device = trainer.strategy.root_device
        return _Place(trainer.current_epoch, trainer.global_rank, trainer.world_size, trainer.num_devices, device)

    def first_mixer(self) -> Any:
        """With shards, the one that training leaves behind would depend on where the run resumed."""
        return self.mixer_of_shard(0) if self.mixer_of_shard else self.mixer

    def _epochs_mixer(self) -> Any:
        place = self._place
        shard = place.epoch * place.ranks + place.rank
        with float32_by_default():
            if self.mixer_of_shard and shard != self._shard:
                self.mixer = None  # the old shard leaves before the new one comes
                self._workers = {}
                self.mixer = self.mixer_of_shard(shard)
                self._shard = shard
            return self.mixer.to(place.device)

    def _start_workers(self, mixer: Any) -> Workers:
        raise NotImplementedError

    def _epochs_workers(self) -> Workers:
        mixer = self._epochs_mixer()
        key = self.seed, self.batch_size, repr(mixer.settings), mixer.audio.device
        if key not in self._workers:
            with float32_by_default():
                self._workers = {key: self._start_workers(mixer)}
        return self._workers[key]

    def _seeds(self, first: int) -> list[tuple[int, ...]]:
        place = self._place
        return [(self.seed, TRAINING, place.rank, place.epoch, step) for step in range(first, self.steps_per_epoch)]

    def _training_batches(self, first: int) -> Iterator[Pending]:
        mixer = self._epochs_mixer()
        return (Pending(partial(mixer, self.batch_size, seed)) for seed in self._seeds(first))

    def _fixed_batch(self, stream: int, step: int) -> Any:
        place = self._place
        mixer = self.mixer if self.validation_mixer is None else self.validation_mixer
        return _share(mixer.to(place.device)(self.batch_size, (self.seed, stream, step)), place.rank, place.ranks)

    def _served(self, batches: Iterator[Pending]) -> Iterator[Any]:
        return batches if self._running_trainer else (self.on_after_batch_transfer(batch, 0) for batch in batches)

    def _fixed_loader(self, stream: int, steps: int) -> Steps:
        def batches(first: int) -> Iterator[Any]:
            return self._served(Pending(partial(self._fixed_batch, stream, step)) for step in range(first, steps))

        return Steps(steps, batches)

    def train_dataloader(self) -> Steps:
        def batches(first: int) -> Iterator[Any]:
            self._own_epoch += self._running_trainer is None
            return self._served(self._training_batches(first))

        return Steps(self.steps_per_epoch, batches)

    def val_dataloader(self) -> Steps:
        return self._fixed_loader(VALIDATION, self.validation_steps)

    def test_dataloader(self) -> Steps:
        return self._fixed_loader(_TEST, self.validation_steps or _FIXED_STEPS)

    def predict_dataloader(self) -> Steps:
        return self.test_dataloader()

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Anything that is not this module's own, such as a batch of the user's loader, passes as it is."""
        if not isinstance(batch, Pending):
            return batch
        with float32_by_default():
            return batch.render()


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
        workers: processes that plan ahead, for each device. The default is none on a CPU, and else the usable cores
            that each device has, less one.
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

    def _start_workers(self, mixer: PassageMixer) -> Workers:
        device = mixer.audio.device
        count = self.workers
        if count is None:
            spare_cores = usable_cores() // self._place.devices - 1
            count = 0 if device.type == "cpu" else min(max(spare_cores, 0), _MOST_WORKERS)
        plans = Plans(mixer.planner, mixer.settings, self.batch_size, for_cpu=device.type == "cpu")
        return Workers(plans, count, pin_memory=device.type == "cuda")

    def _render(self, batch: PlannedBatch) -> Any:
        return self.mixer.render_planned(batch)

    def _training_batches(self, first: int) -> Iterator[Pending]:
        return (Pending(partial(self._render, batch)) for batch in self._epochs_workers().fetch(self._seeds(first)))


class StemDataModule(PassageDataModule):
    """Gives `Stems`, for the models that learn from what went into a passage."""

    def _render(self, batch: PlannedBatch) -> Any:
        return self.mixer._stems(batch)
