"""Accuracy on random chords."""

import itertools
import math
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor, distributed

from torchtimbre._numbers import check_count
from torchtimbre.data.bank import NoteBank
from torchtimbre.evaluation.overlap import warn_if_learned_from
from torchtimbre.instruments import bundled_class
from torchtimbre.io.paths import PathLike
from torchtimbre.mixing.chords.mixer import ChordMixer, Chords
from torchtimbre.mixing.settings import MixerSettings
from torchtimbre.models.base import Recogniser
from torchtimbre.recognition.identification import as_recogniser
from torchtimbre.recognition.inputs import Device, class_indices

_BATCH = 32  # chords that one seed decides


@dataclass(frozen=True)
class Evaluation:
    """For each polyphony, a `(true, named)` matrix of note counts over `classes`."""

    classes: tuple[str, ...]
    confusion: dict[int, Tensor]

    @property
    def accuracy(self) -> dict[int, float]:
        """The share of notes named rightly, by polyphony."""
        return {polyphony: float(matrix.trace() / matrix.sum()) for polyphony, matrix in self.confusion.items()}


def _summed(counts: Tensor) -> Tensor:
    """Over the ranks. NCCL only adds up tensors on a GPU, and after training the model is back on the CPU."""
    backend = str(distributed.get_backend())
    needs_gpu = "nccl" in backend and (counts.is_cuda or "cpu:" not in backend)
    counts = (counts if counts.is_cuda else counts.cuda()) if needs_gpu else counts.cpu()
    distributed.all_reduce(counts)
    return counts


def _regrouped(drawn: Iterator[Chords], size: int) -> Iterator[Chords]:
    """The same chords in batches of at most `size`."""
    while some := list(itertools.islice(drawn, math.ceil(size / _BATCH))):
        columns = (torch.cat(column).split(size) for column in zip(*(chords[:-1] for chords in some)))
        yield from (Chords._make((*tensors, some[0].sample_rate)) for tensors in zip(*columns))


def _in_classes(bank: NoteBank, classes: tuple[str, ...], known: tuple[str, ...]) -> NoteBank:
    """The notes that are of one of the `classes`, by its name. Those of no `known` class are counted in a warning."""
    class_of = {name: name if name in known else bundled_class(name) or name for name in bank.instruments}
    if not (shared := [name for name in bank.instruments if class_of[name] in classes]):
        raise ValueError(f"the notes' instruments ({', '.join(bank.instruments)}) are not among {', '.join(classes)}")
    if unknown := [name for name in bank.instruments if class_of[name] not in known]:
        count = sum(bank.instruments[index] in unknown for index in bank.instrument.tolist())
        warnings.warn(f"left out {count} notes for which the model has no class: {', '.join(unknown)}", stacklevel=4)
    bank = bank.select(instruments=shared)
    names = tuple(sorted({class_of[name] for name in bank.instruments}))
    places = bank.instrument.new_tensor([names.index(class_of[name]) for name in bank.instruments])
    return replace(bank, instrument=places[bank.instrument], instruments=names)


@torch.no_grad()
def evaluate(
    bank: NoteBank,
    model: Recogniser | PathLike | None = None,
    *,
    polyphony: Iterable[int] = (1, 2, 3, 4, 5, 6),
    chords: int = 500,
    instruments: Iterable[str] | None = None,
    seed: int = 0,
    device: Device = None,
    batch_size: int = _BATCH,
) -> Evaluation:
    """Name the notes of random chords: distinct instruments, equal RMS, true pitches.

    Under `torch.distributed` the ranks share out the chords, and each gets the whole result.

    Args:
        bank: the notes to play.
        model: a recogniser or its file, in place of the bundled one.
        polyphony: the numbers of notes in a chord to try.
        chords: how many at each polyphony.
        instruments: the classes to choose among. The default is all the model's.
        seed: decides the chords.
        device: CUDA where there is one, by default.
        batch_size: chords that the model hears at once. It changes no result.

    Returns:
        The accuracy at each polyphony, and the confusions.
    """
    check_count("chords", chords)
    check_count("batch_size", batch_size)
    model = as_recogniser(model, device)
    chosen = class_indices(instruments, model.classes)
    device = model.device
    classes = tuple(model.classes[index] for index in chosen)
    if bank.sample_rate != model.sample_rate:
        raise ValueError(f"bank must have the model's sample rate, {model.sample_rate}, got {bank.sample_rate}")
    bank = _in_classes(bank, classes, model.classes)
    warn_if_learned_from(bank.collections, model)
    is_shared = distributed.is_available() and distributed.is_initialized()
    rank, ranks = (distributed.get_rank(), distributed.get_world_size()) if is_shared else (0, 1)
    confusion = {}
    for voices in polyphony:
        mixer = ChordMixer(bank, MixerSettings.plain(polyphony=(voices, voices)), classes=classes).to(device)
        counts = torch.zeros(len(classes) ** 2, dtype=torch.long, device=device)
        starts = range(rank * _BATCH, chords, ranks * _BATCH)
        drawn = (mixer(min(_BATCH, chords - start), (seed, voices, start)) for start in starts)
        for batch in _regrouped(drawn, batch_size):
            named = model(batch.audio, batch.f0(model.hop_length))[..., chosen].argmax(-1)
            counts += (batch.label * len(classes) + named).flatten().bincount(minlength=len(counts))
        if is_shared:
            counts = _summed(counts)
        confusion[voices] = counts.view(len(classes), -1).cpu()
    return Evaluation(classes, confusion)
