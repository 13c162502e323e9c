"""The notes and recordings that a recipe names, and splitting them by collection or player."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

from torchtimbre.data import shards
from torchtimbre.data.bank import NoteBank
from torchtimbre.data.importing import BUILTIN, Report, load_bank
from torchtimbre.data.recorded.tracks import Track
from torchtimbre.instruments import canonical_name
from torchtimbre.training.data.track_loading import load_recordings
from torchtimbre.training.recipe import Recipe


class Material(NamedTuple):
    """What to learn from. `notes` is a catalogue with no sound, which `Sources.read` gives."""

    notes: NoteBank | None
    tracks: list[Track]

    @property
    def instruments(self) -> tuple[str, ...]:
        recorded = {name for track in self.tracks for name in track.instruments}
        return tuple(sorted(recorded.union(self.notes.instruments if self.notes else ())))

    @property
    def collections(self) -> set[str]:
        return {track.collection for track in self.tracks}.union(self.notes.collections if self.notes else ())

    def amounts(self) -> str:
        """Such as "flute (40 notes), voice (12 notes, 95 s)"."""
        notes = Counter(self.notes.instruments[index] for index in self.notes.instrument.tolist()) if self.notes else {}
        described = []
        for name in self.instruments:
            seconds = sum(track.seconds for track in self.tracks if name in track.instruments)
            amounts = [f"{notes[name]} notes" if name in notes else "", f"{seconds:.0f} s" if seconds else ""]
            described.append(f"{name} ({', '.join(filter(None, amounts))})")
        return ", ".join(described)

    def split(self, names: list[str]) -> tuple["Material", "Material"]:
        """All but some collections or players, and then those."""
        known = self.collections.union(self.notes.players if self.notes else ())
        if unknown := [name for name in names if name not in known]:
            raise ValueError(f"unknown collection {unknown[0]!r}; the notes have {', '.join(sorted(known))}")
        kept = Material(None, [track for track in self.tracks if track.collection not in names])
        apart = Material(None, [track for track in self.tracks if track.collection in names])
        if self.notes:
            is_apart = self.notes.made_by(set(names) & {*self.notes.collections, *self.notes.players})
            kept = kept._replace(notes=None if is_apart.all() else self.notes.subset(~is_apart))
            apart = apart._replace(notes=self.notes.subset(is_apart) if is_apart.any() else None)
        if not kept.instruments:
            raise ValueError(f"no notes are left to train on without {', '.join(names)}")
        return kept, apart


def _open_bank(source: dict, recipe: Recipe, report: Report | None) -> NoteBank:
    if recipe.bank_notes and Path(source["path"]).suffix.lower() == ".safetensors":
        return NoteBank.load(source["path"], mapped=True)
    return load_bank(source["path"], programs=source.get("programs"), report=report)


class Sources:
    """A recipe's material, as `training` and `held_out`. Decoded recordings are kept in `cache`."""

    def __init__(self, recipe: Recipe, cache: Path, report: Report | None) -> None:
        self.recipe = recipe
        self.banks: list[NoteBank] = []
        everything = self._of_instruments(self._catalogue(report), self._tracks(cache, report))
        is_builtin = recipe.notes == [BUILTIN] and not recipe.recordings
        hold_out = recipe.hold_out or (["builtin-validation"] if is_builtin else [])
        self.held_out: Material | None
        self.training, self.held_out = everything.split(hold_out) if hold_out else (everything, None)

    def _catalogue(self, report: Report | None) -> NoteBank | None:
        # The built-in notes are only the default, for those who have nothing else.
        if self.recipe.recordings and self.recipe.notes in ([], [BUILTIN]):
            return None
        listed = []
        for number, entry in enumerate(self.recipe.notes):
            source = entry if isinstance(entry, dict) else {"path": entry}
            self.banks.append(_open_bank(source, self.recipe, report))
            wanted = {name: source[name] for name in ("players", "licences", "without") if name in source}
            listed.append(shards.index_of(self.banks[-1], number).select(**wanted))
        return shards.catalogue(listed)

    def _tracks(self, cache: Path, report: Report | None) -> list[Track]:
        tracks = []
        for entry in self.recipe.recordings:
            source = entry if isinstance(entry, dict) else {"path": entry}
            needs_instruments = self.recipe.task not in ("note-finder", "strokes")
            device = "cpu" if self.recipe.trainer.get("accelerator") == "cpu" else None
            found = load_recordings(
                source["path"], cache, needs_instruments=needs_instruments, report=report, device=device
            )
            tracks += [track for track in found if track.collection not in source.get("without", ())]
        return tracks

    def _of_instruments(self, notes: NoteBank | None, tracks: list[Track]) -> Material:
        wanted = {canonical_name(str(name)) for name in self.recipe.instruments}
        if not wanted:
            return Material(notes, tracks)
        known = Material(notes, tracks).instruments
        if unknown := wanted.difference(known):
            raise ValueError(f"unknown instrument {min(unknown)!r}; the notes have {', '.join(known)}")
        sampled = wanted.intersection(notes.instruments if notes else ())
        kept = Material(
            notes.select(instruments=sampled) if notes and sampled else None,
            [track for track in tracks if wanted.issuperset(track.instruments)],
        )
        if not kept.instruments:
            raise ValueError(f"no recording holds only {', '.join(sorted(wanted))}")
        return kept

    def read(self, material: Material, shard: int = 0) -> NoteBank | None:
        """The sound of the material's notes: all of them, or one shard if the recipe limits `bank_notes`."""
        if material.notes is None:
            return None
        size = self.recipe.bank_notes or len(material.notes)
        return shards.shard(material.notes, self.banks, size, shard, self.recipe.seed)
