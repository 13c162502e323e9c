"""Finding annotated recordings in a folder or an index."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from torchtimbre.data.listing import locate
from torchtimbre.instruments import UNPITCHED
from torchtimbre.io.audio.folders import audio_files, is_audio
from torchtimbre.io.delimited import Row, find_columns, header_words, is_comment, located, read_text, split_rows
from torchtimbre.io.notes.note_files import read_notes
from torchtimbre.io.paths import PathLike
from torchtimbre.notes.note import Note

_HEADERS = {
    "path": ("path", "file", "filename", "audio", "name", "recording"),
    "instruments": ("instruments", "lineup", "instrument"),
    "kind": ("kind",),
    "notes": ("notes", "notefile", "annotation"),
    "collection": ("collection", "dataset"),
}
_NOTE_SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".jams", ".mid", ".midi")
_MIX = ("mix", "mixture")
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


class Annotated(NamedTuple):
    """`instruments` is None where only the notes tell them, and empty for what is no music."""

    audio: Path
    notes: Path | None = None
    instruments: tuple[str, ...] | None = None
    collection: str = ""
    parts: tuple[tuple[Path, str], ...] = ()
    """Where each part has a note file of its own: all of them, each with its instrument if the file lacks it."""

    def read_notes(self, columns: str | None = None) -> list[Note]:
        """The pitched notes. Those of separate `parts` have the part's number as their voice."""
        notes = [] if self.parts or self.notes is None else read_notes(self.notes, columns=columns)
        for voice, (path, instrument) in enumerate(self.parts):
            part = read_notes(path, columns=columns)
            notes += [replace(note, instrument=instrument or note.instrument, voice=voice) for note in part]
        return [note for note in notes if (note.instrument or "").lower() not in UNPITCHED]

    @property
    def f0(self) -> Path | None:
        """Frames of F0, which are a finer truth than the notes."""
        path = self.audio.with_name("f0.csv")
        return path if is_mix(self.audio) and path.is_file() else None


def is_mix(audio: Path) -> bool:
    return audio.stem.lower() in _MIX or audio.stem.startswith("AuMix_")


def _notes_beside(audio: Path) -> Path | None:
    stems = [audio.stem, "notes"] if is_mix(audio) else [audio.stem]
    paths = [audio.with_name(stem + suffix) for stem in stems for suffix in _NOTE_SUFFIXES]
    if audio.parent.name.endswith("_data"):  # MusicNet
        paths.append(audio.parent.with_name(audio.parent.name.removesuffix("data") + "labels") / f"{audio.stem}.csv")
    return next((path for path in paths if path.is_file()), None)


def _parts_beside(mix: Path) -> tuple[tuple[Path, str], ...]:
    urmp = [(path, path.stem.split("_")[2]) for path in sorted(mix.parent.glob("Notes_*_*_*.txt"))]
    if urmp:
        return tuple((path, _URMP_INSTRUMENTS.get(short, short)) for path, short in urmp)
    # Slakh also keeps the MIDI of parts that it could not render.
    rendered = {path.stem for path in (mix.parent / "stems").glob("*")}
    slakh = sorted((mix.parent / "MIDI").glob("S*.mid"))
    return tuple((path, "") for path in slakh if path.stem in rendered or not rendered)


def annotation_of(audio: Path) -> Annotated:
    """A recording with the note files that lie beside it, or where MusicNet, URMP or Slakh keep them."""
    notes = _notes_beside(audio)
    parts = _parts_beside(audio) if notes is None and is_mix(audio) else ()
    return Annotated(audio, parts[0][0] if parts else notes, parts=parts)


def _mix_in(folder: Path) -> Path:
    files = audio_files(folder)
    mixes = [file for file in files if is_mix(file)] or files
    if len(mixes) != 1:
        raise ValueError(f"{folder} must hold one recording, or one named mix, got {len(mixes)}")
    return mixes[0]


def _columns(row: Row) -> dict[str, int]:
    return find_columns(["".join(header_words(cell)) for cell in row.cells], _HEADERS)


def _names(cell: str) -> tuple[str, ...]:
    """Parted by spaces, unless other marks part them."""
    joined = re.sub(r"(?i)\b(double|electric|french)\s+(?=bass|guitar|horn)", r"\1_", cell)
    return tuple(filter(None, map(str.strip, re.split(r"[,;+|/]" if re.search(r"[,;+|/]", cell) else r"\s", joined))))


def _from_index(path: Path) -> list[Annotated]:
    rows = split_rows(read_text(path), path)
    header = next((row for row in rows[:50] if "path" in _columns(row) and len(_columns(row)) > 1), None)
    if header is None:
        raise ValueError(f"{path}, line 1: no header with the columns path, and instruments or notes")
    columns = _columns(header)
    found = []
    for row in rows[rows.index(header) + 1 :]:
        if is_comment(row) or row.cells == header.cells:
            continue
        cell = {role: row.cell(columns.get(role)) for role in _HEADERS}
        with located(path, row):
            if not cell["path"]:
                raise ValueError("a path is needed")
            audio = locate(path.parent, cell["path"])
            audio = _mix_in(audio) if audio.is_dir() else audio
            recording = Annotated(audio, locate(path.parent, cell["notes"])) if cell["notes"] else annotation_of(audio)
            notes = recording.notes
            has_line_up = bool(cell["instruments"]) or (
                notes is None and bool({"instruments", "kind"} & columns.keys())
            )
            if notes is None and not has_line_up:
                raise ValueError(f"{cell['path']} has neither notes nor instruments")
        instruments = _names(cell["instruments"]) if has_line_up else None
        found.append(recording._replace(instruments=instruments, collection=cell["collection"]))
    return found


def is_indexed(path: Path) -> bool:
    """Whether `path` is an index, or a folder that has one."""
    return (path / "index.csv").is_file() or not (path.is_dir() or is_audio(path))


def list_annotated(source: PathLike) -> list[Annotated]:
    """From an index, a folder that has one, or a folder of recordings with note files beside them."""
    path = Path(source)
    if is_indexed(path):
        found = _from_index(path / "index.csv" if path.is_dir() else path)
    else:
        files = audio_files(path) if path.is_dir() else [path]
        found = [recording for recording in map(annotation_of, files) if recording.notes]
    if not found:
        raise ValueError(f"{path}: no annotated recordings; put a.csv beside a.flac, or notes.csv beside mix.flac")
    return found
