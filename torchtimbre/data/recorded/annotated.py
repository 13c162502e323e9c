"""A recording, and what the files beside it tell of it."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchtimbre.instruments import DRUM_KIT, UNPITCHED, suggested_class
from torchtimbre.io.audio.samples import Multichannel, read_audio, read_channels
from torchtimbre.io.notes.note_files import read_notes
from torchtimbre.io.paths import AUDIO_SUFFIXES
from torchtimbre.notes.note import Note

NOTE_SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".jams", ".mid", ".midi")
_MIX = ("mix", "mixture")
_DRUM_WORDS = {*UNPITCHED, "kick", "snare", "tom", "toms", "hihat", "overhead", "overheads", "cymbal", "cymbals"}
_URMP_INSTRUMENTS = {
    "vn": "violin",
    "va": "viola",
    "vc": "cello",
    "db": "double_bass",
    "fl": "flute",
    "ob": "oboe",
    "cl": "clarinet",
    "sax": "saxophone",
    "bn": "bassoon",
    "tpt": "trumpet",
    "hn": "horn",
    "tbn": "trombone",
    "tba": "tuba",
}


class PartNotes(NamedTuple):
    path: Path
    instrument: str
    """Empty if the file tells it."""
    shift: int = 0
    """Semitones from the written pitch to the sounding one."""


class Stem(NamedTuple):
    path: Path
    instrument: str
    """Empty if it holds several, or is not known."""


class Annotated(NamedTuple):
    """`instruments` is None where only the notes tell them, and empty for what is no music."""

    audio: Path
    notes: Path | None = None
    instruments: tuple[str, ...] | None = None
    collection: str = ""
    parts: tuple[PartNotes, ...] = ()
    """Where each part has a note file of its own."""
    stems: tuple[Stem, ...] = ()
    has_mix: bool = True
    """If not, `audio` only names the song, and its sound is the sum of the stems."""
    absent: tuple[str, ...] | None = None
    """Where others than the `instruments` may play: those that are known not to."""
    same_label: tuple[tuple[str, str], ...] = ()
    """Classes that its labels do not tell from another, each with that other."""

    def read_notes(self, columns: str | None = None) -> list[Note]:
        """The pitched notes. Those of separate `parts` have the part's number as their voice."""
        notes = [] if self.parts or self.notes is None else read_notes(self.notes, columns=columns)
        for voice, (path, instrument, shift) in enumerate(self.parts):
            for note in read_notes(path, columns=columns):
                pitch = max(note.pitch + shift, 0)
                notes.append(replace(note, pitch=pitch, instrument=instrument or note.instrument, voice=voice))
        return [note for note in notes if (note.instrument or "").lower() not in UNPITCHED]

    def read_mix(self) -> Multichannel:
        if self.has_mix:
            return read_channels(self.audio)
        first = read_channels(self.stems[0].path)
        return first._replace(audio=summed([stem.path for stem in self.stems], first.sample_rate)[None])

    def _beside(self, name: str) -> Path | None:
        path = self.audio.with_name(name)
        return path if is_mix(self.audio) and path.is_file() else None

    @property
    def f0(self) -> Path | None:
        """Frames of F0, which are a finer truth than the notes."""
        return self._beside("f0.csv")

    @property
    def strokes(self) -> Path | None:
        return self._beside("strokes.csv")


def summed(paths: list[Path], sample_rate: int) -> Tensor:
    """`(samples,)`, as long as the longest."""
    total = read_audio(paths[0], sample_rate)
    for path in paths[1:]:
        total = pad_sequence([total, read_audio(path, sample_rate)]).sum(1)
    return total


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", name.lower())


def is_drums(name: str) -> bool:
    return bool(_DRUM_WORDS.intersection(words_of(name)))


def is_mix(audio: Path) -> bool:
    return audio.stem.lower() in _MIX or audio.stem.startswith("AuMix_")


def _notes_beside(audio: Path) -> Path | None:
    stems = [audio.stem, "notes"] if is_mix(audio) else [audio.stem]
    paths = [audio.with_name(stem + suffix) for stem in stems for suffix in NOTE_SUFFIXES]
    if audio.parent.name.endswith("_data"):  # MusicNet
        paths.append(audio.parent.with_name(audio.parent.name.removesuffix("data") + "labels") / f"{audio.stem}.csv")
    return next((path for path in paths if path.is_file()), None)


def _urmp_instrument(file: Path) -> str:
    """The folder's name lists the parts in order, and is right where a file's own name is not."""
    _, number, own, *_ = file.stem.split("_")
    listed = [word for word in file.parent.name.split("_") if word in _URMP_INSTRUMENTS]
    short = listed[int(number) - 1] if number.isdecimal() and 0 < int(number) <= len(listed) else own
    return _URMP_INSTRUMENTS.get(short, short)


def _parts_beside(mix: Path) -> tuple[PartNotes, ...]:
    if urmp := sorted(mix.parent.glob("Notes_*_*_*.txt")):
        return tuple(PartNotes(path, _urmp_instrument(path)) for path in urmp)
    # As in Slakh, but with no metadata. It also keeps the MIDI of parts that it could not render.
    rendered = {path.stem for path in (mix.parent / "stems").glob("*")}
    slakh = sorted((mix.parent / "MIDI").glob("S*.mid"))
    return tuple(PartNotes(path, "") for path in slakh if path.stem in rendered or not rendered)


def _stems_beside(mix: Path) -> tuple[Stem, ...]:
    """Files that are named for an instrument, beside the mix or in a folder `stems`."""
    if urmp := sorted(mix.parent.glob("AuSep_*_*_*.*")):
        return tuple(Stem(path, _urmp_instrument(path)) for path in urmp)
    files = [*sorted(mix.parent.glob("[!.]*")), *sorted((mix.parent / "stems").glob("[!.]*"))]
    sounds = (path for path in files if path.suffix.lower() in AUDIO_SUFFIXES and not is_mix(path))
    named = ((path, DRUM_KIT if is_drums(path.stem) else suggested_class(path.stem)) for path in sounds)
    return tuple(Stem(path, name) for path, name in named if name)


def annotation_of(audio: Path) -> Annotated:
    """A recording with the note files and stems that lie beside it, or where MusicNet and URMP keep them."""
    notes = _notes_beside(audio)
    parts = _parts_beside(audio) if notes is None and is_mix(audio) else ()
    stems = _stems_beside(audio) if is_mix(audio) else ()
    return Annotated(audio, parts[0].path if parts else notes, parts=parts, stems=stems)
