"""Isolated notes held as tensors."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtimbre._devices import host_by_default
from torchtimbre.functional.units import peak_normalize
from torchtimbre.io.container import read_container, write_container
from torchtimbre.io.paths import PathLike

BANK_SAMPLE_RATE = 16_000
NOTE_SECONDS = 1.5
_TENSORS = ("audio", "length", "pitch", "instrument", "collection", "take")


class Take(NamedTuple):
    """Who played a note, how, and on what terms it may be used. Whatever is not known is empty."""

    player: str = ""
    technique: str = ""
    licence: str = ""


class Sample(NamedTuple):
    """One note on its way into a bank."""

    audio: Tensor
    pitch: float
    instrument: str
    collection: str


def _listed(kind: str, wanted: Iterable[str], known: Sequence[str]) -> list[str]:
    wanted = [wanted] if isinstance(wanted, str) else list(wanted)
    for name in wanted:
        if name not in known:
            raise ValueError(f"unknown {kind} {name!r}; the notes have {', '.join(known) or 'none'}")
    return wanted


@dataclass(frozen=True, eq=False, repr=False)
class NoteBank:
    """Notes that start at their onsets, with one row of each tensor a note. `load_bank` makes one.

    Args:
        audio: `(notes, samples)` float16, peak-normalised and padded with zeros.
        length: samples before the padding.
        pitch: the sounding pitch, as a fractional MIDI number.
        instrument: indices into `instruments`.
        collection: indices into `collections`.
        instruments: the classes' names.
        collections: the names of the notes' origins.
        sample_rate: of the audio, in Hz.
        take: indices into `takes`.
        takes: who played a note, how, and under what licence.
    """

    audio: Tensor
    length: Tensor
    pitch: Tensor
    instrument: Tensor
    collection: Tensor
    instruments: tuple[str, ...]
    collections: tuple[str, ...]
    sample_rate: int
    take: Tensor = None  # type: ignore[assignment]
    takes: tuple[Take, ...] = (Take(),)

    def __post_init__(self) -> None:
        if self.take is None or len(self.take) != len(self.pitch):
            object.__setattr__(self, "take", torch.zeros_like(self.collection))
            object.__setattr__(self, "takes", (Take(),))

    @classmethod
    @host_by_default()
    def from_samples(
        cls,
        samples: Iterable[tuple[Tensor, float, str, str]],
        sample_rate: int = BANK_SAMPLE_RATE,
        takes: Iterable[tuple[str, ...]] | None = None,
    ) -> NoteBank:
        """A bank of notes that are taken as they are.

        Args:
            samples: `(audio, pitch, instrument, collection)` for each note.
            sample_rate: of the audio, in Hz.
            takes: `(player, technique, licence)` for each note.
        """
        notes = [Sample(peak_normalize(row[0]).half(), *row[1:]) for row in samples]
        if not notes:
            raise ValueError("a note bank needs at least one usable note, got none")
        instruments = tuple(sorted({note.instrument for note in notes}))
        collections = tuple(sorted({note.collection for note in notes}))
        played = [Take()] * len(notes) if takes is None else [Take(*take) for take in takes]
        if len(played) != len(notes):
            raise ValueError(f"takes must have one entry for each of the {len(notes)} notes, got {len(played)}")
        distinct = {take: index for index, take in enumerate(sorted(set(played)))}
        return cls(
            torch.nn.utils.rnn.pad_sequence([note.audio for note in notes], batch_first=True),
            torch.tensor([len(note.audio) for note in notes]),
            torch.tensor([float(note.pitch) for note in notes]),
            torch.tensor([instruments.index(note.instrument) for note in notes]),
            torch.tensor([collections.index(note.collection) for note in notes]),
            instruments,
            collections,
            sample_rate,
            torch.tensor([distinct[take] for take in played]),
            tuple(distinct),
        )

    @classmethod
    def merge(cls, banks: Sequence[NoteBank]) -> NoteBank:
        """One bank of all the notes in `banks`."""
        rates = {bank.sample_rate for bank in banks}
        if len(rates) != 1:
            raise ValueError(f"banks must share one sample rate, got {sorted(rates)}")
        notes = (bank[row] for bank in banks for row in range(len(bank)))
        takes = (take for bank in banks for take in bank.note_takes())
        return banks[0] if len(banks) == 1 else cls.from_samples(notes, rates.pop(), takes)

    def note_takes(self) -> list[Take]:
        """Each note's `(player, technique, licence)`."""
        return [self.takes[index] for index in self.take.tolist()]

    @property
    def players(self) -> tuple[str, ...]:
        return tuple(sorted({take.player for take in self.takes} - {""}))

    @property
    def licences(self) -> tuple[str, ...]:
        return tuple(sorted({take.licence for take in self.takes} - {""}))

    @host_by_default()
    def made_by(self, names: Iterable[str]) -> Tensor:
        """Which notes belong to the collections or players in `names`."""
        names = _listed("collection", names, (*self.collections, *self.players))
        in_collection = torch.tensor([name in names for name in self.collections])[self.collection.cpu()]
        return in_collection | torch.tensor([take.player in names for take in self.takes])[self.take.cpu()]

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
        """The same notes on another `device`."""
        return replace(self, **{name: getattr(self, name).to(device) for name in _TENSORS})

    @host_by_default()
    def select(
        self,
        *,
        instruments: Iterable[str] | None = None,
        collections: Iterable[str] | None = None,
        without: Iterable[str] = (),
        pitches: tuple[float, float] = (0, 127),
        players: Iterable[str] | None = None,
        licences: Iterable[str] | None = None,
    ) -> NoteBank:
        """The notes that fit all that is named.

        Args:
            instruments: the classes to keep.
            collections: the collections to keep.
            without: collections or players to leave out.
            pitches: the lowest and the highest MIDI number to keep.
            players: the players to keep.
            licences: the licences to keep.
        """
        pitch = self.pitch.cpu().round()
        keep = ~self.made_by(without) & (pitch >= pitches[0]) & (pitch <= pitches[1])
        for kind, wanted, names, index in (
            ("instrument", instruments, self.instruments, self.instrument),
            ("collection", collections, self.collections, self.collection),
            ("player", players, [take.player for take in self.takes], self.take),
            ("licence", licences, [take.licence for take in self.takes], self.take),
        ):
            if wanted is not None:
                wanted = _listed(kind, wanted, sorted(set(names) - {""}))
                keep &= torch.tensor([name in wanted for name in names])[index.cpu()]
        return self.subset(keep)

    def subset(self, keep: Tensor) -> NoteBank:
        """The notes where the boolean mask `keep` is true."""
        if not keep.any():
            raise ValueError("no notes are left after selecting by instrument, collection and pitch")
        kept = {name: getattr(self, name)[keep] for name in _TENSORS}
        for name in ("instrument", "collection", "take"):
            used, kept[name] = kept[name].unique(return_inverse=True)
            kept[f"{name}s"] = tuple(getattr(self, f"{name}s")[index] for index in used.tolist())
        return replace(self, **kept)

    def save(self, path: PathLike) -> None:
        """Write the bank to `path`, from where it loads at once."""
        content = {name: getattr(self, name) for name in ("instruments", "collections", "sample_rate", "takes")}
        write_container(path, "bank", content, {name: getattr(self, name) for name in _TENSORS})

    @classmethod
    def load(cls, path: PathLike, mapped: bool = False) -> NoteBank:
        """The bank that was saved to `path`. A `mapped` one leaves its audio on disk, read-only, until it is used."""
        content, tensors = read_container(path, "bank", mapped="audio" * mapped)
        return cls(
            **tensors,
            instruments=tuple(content["instruments"]),
            collections=tuple(content["collections"]),
            sample_rate=content["sample_rate"],
            takes=tuple(Take(*take) for take in content.get("takes", [()])),  # version 1 has none
        )
