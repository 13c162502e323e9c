"""Isolated notes held as tensors."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtimbre.io.atomic import PathLike
from torchtimbre.io.container import read_container, write_container

BANK_SAMPLE_RATE = 16_000
NOTE_SECONDS = 1.5
_TENSORS = ("audio", "length", "pitch", "instrument", "collection")


class Sample(NamedTuple):
    """One note on its way into a bank."""

    audio: Tensor
    pitch: float
    instrument: str
    collection: str


def _positions(kind: str, wanted: Iterable[str], known: Sequence[str]) -> Tensor:
    wanted = [wanted] if isinstance(wanted, str) else list(wanted)
    for name in wanted:
        if name not in known:
            raise ValueError(f"unknown {kind} {name!r}; the notes have {', '.join(known)}")
    return torch.tensor([known.index(name) for name in wanted], dtype=torch.long)


@dataclass(frozen=True, eq=False, repr=False)
class NoteBank:
    """Notes that start at their onsets, with one row of each tensor a note.

    Attributes:
        audio: `(notes, samples)` float16, peak-normalised and padded with zeros.
        length: samples before the padding.
        pitch: the sounding pitch, as a fractional MIDI number.
        instrument, collection: indices into `instruments` and `collections`.
    """

    audio: Tensor
    length: Tensor
    pitch: Tensor
    instrument: Tensor
    collection: Tensor
    instruments: tuple[str, ...]
    collections: tuple[str, ...]
    sample_rate: int

    @classmethod
    def from_samples(
        cls, samples: Iterable[tuple[Tensor, float, str, str]], sample_rate: int = BANK_SAMPLE_RATE
    ) -> NoteBank:
        """A bank of `(audio, pitch, instrument, collection)` notes, taken as they are."""
        notes = [Sample((row[0] / row[0].abs().max().clamp_min(1e-20)).half(), *row[1:]) for row in samples]
        if not notes:
            raise ValueError("a note bank needs at least one usable note, got none")
        instruments = tuple(sorted({note.instrument for note in notes}))
        collections = tuple(sorted({note.collection for note in notes}))
        return cls(
            torch.nn.utils.rnn.pad_sequence([note.audio for note in notes], batch_first=True),
            torch.tensor([len(note.audio) for note in notes]),
            torch.tensor([float(note.pitch) for note in notes]),
            torch.tensor([instruments.index(note.instrument) for note in notes]),
            torch.tensor([collections.index(note.collection) for note in notes]),
            instruments,
            collections,
            sample_rate,
        )

    @classmethod
    def merge(cls, banks: Sequence[NoteBank]) -> NoteBank:
        """One bank of all the notes in `banks`."""
        rates = {bank.sample_rate for bank in banks}
        if len(rates) != 1:
            raise ValueError(f"banks must share one sample rate, got {sorted(rates)}")
        notes = (bank[row] for bank in banks for row in range(len(bank)))
        return banks[0] if len(banks) == 1 else cls.from_samples(notes, rates.pop())

    def __len__(self) -> int:
        return len(self.pitch)

    def __getitem__(self, row: int) -> Sample:
        return Sample(
            self.audio[row, : int(self.length[row])].float(),
            float(self.pitch[row]),
            self.instruments[int(self.instrument[row])],
            self.collections[int(self.collection[row])],
        )

    def __repr__(self) -> str:
        return f"NoteBank({len(self)} notes, {len(self.instruments)} instruments, collections {self.collections})"

    def to(self, device: torch.device | str) -> NoteBank:
        return replace(self, **{name: getattr(self, name).to(device) for name in _TENSORS})

    def select(
        self,
        *,
        instruments: Iterable[str] | None = None,
        collections: Iterable[str] | None = None,
        without: Iterable[str] = (),
        pitches: tuple[float, float] = (0, 127),
    ) -> NoteBank:
        """The notes of these instruments, collections and pitches, less the collections in `without`."""
        instrument, collection, pitch = self.instrument.cpu(), self.collection.cpu(), self.pitch.cpu().round()
        keep = ~torch.isin(collection, _positions("collection", without, self.collections))
        keep &= (pitch >= pitches[0]) & (pitch <= pitches[1])
        if instruments is not None:
            keep &= torch.isin(instrument, _positions("instrument", instruments, self.instruments))
        if collections is not None:
            keep &= torch.isin(collection, _positions("collection", collections, self.collections))
        if not keep.any():
            raise ValueError("no notes are left after selecting by instrument, collection and pitch")
        kept = {name: getattr(self, name)[keep] for name in _TENSORS}
        for name in ("instrument", "collection"):
            used, kept[name] = kept[name].unique(return_inverse=True)
            kept[f"{name}s"] = tuple(getattr(self, f"{name}s")[index] for index in used.tolist())
        return replace(self, **kept)

    def save(self, path: PathLike) -> None:
        content = {"instruments": self.instruments, "collections": self.collections, "sample_rate": self.sample_rate}
        write_container(path, "bank", content, {name: getattr(self, name) for name in _TENSORS})

    @classmethod
    def load(cls, path: PathLike) -> NoteBank:
        content, tensors = read_container(path, "bank")
        return cls(
            **tensors,
            instruments=tuple(content["instruments"]),
            collections=tuple(content["collections"]),
            sample_rate=content["sample_rate"],
        )
