"""Finding annotated recordings in a folder or an index."""

import re
from pathlib import Path
from typing import NamedTuple

from torchtimbre.data.listing import locate
from torchtimbre.io.paths import AUDIO_SUFFIXES, PathLike, audio_files
from torchtimbre.io.tables import Row, find_columns, header_words, is_comment, located, read_text, split_rows

_HEADERS = {
    "path": ("path", "file", "filename", "audio", "name", "recording"),
    "instruments": ("instruments", "lineup", "instrument"),
    "kind": ("kind",),
    "notes": ("notes", "notefile", "annotation"),
    "collection": ("collection", "dataset"),
}
_NOTE_SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".jams", ".mid", ".midi")
_MIX = ("mix", "mixture")


class Annotated(NamedTuple):
    """`instruments` is None where only the notes tell them, and empty for what is no music."""

    audio: Path
    notes: Path | None = None
    instruments: tuple[str, ...] | None = None
    collection: str = ""

    @property
    def f0(self) -> Path | None:
        """Frames of F0, which are a finer truth than the notes."""
        path = self.audio.with_name("f0.csv")
        return path if self.audio.stem.lower() in _MIX and path.is_file() else None


def _notes_beside(audio: Path) -> Path | None:
    stems = [audio.stem, *["notes"] * (audio.stem.lower() in _MIX)]
    paths = (audio.with_name(stem + suffix) for stem in stems for suffix in _NOTE_SUFFIXES)
    return next((path for path in paths if path.is_file()), None)


def _mix_in(folder: Path) -> Path:
    files = audio_files(folder)
    mixes = [file for file in files if file.stem.lower() in _MIX] or files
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
    columns, found = _columns(header), []
    for row in rows[rows.index(header) + 1 :]:
        if is_comment(row) or row.cells == header.cells:
            continue
        cell = {role: row.cell(columns.get(role)) for role in _HEADERS}
        with located(path, row):
            if not cell["path"]:
                raise ValueError("a path is needed")
            audio = locate(path.parent, cell["path"])
            audio = _mix_in(audio) if audio.is_dir() else audio
            notes = locate(path.parent, cell["notes"]) if cell["notes"] else _notes_beside(audio)
            has_line_up = bool(cell["instruments"]) or (
                notes is None and bool({"instruments", "kind"} & columns.keys())
            )
            if notes is None and not has_line_up:
                raise ValueError(f"{cell['path']} has neither notes nor instruments")
        found.append(Annotated(audio, notes, _names(cell["instruments"]) if has_line_up else None, cell["collection"]))
    return found


def list_annotated(source: PathLike) -> list[Annotated]:
    """From an index, a folder that has one, or a folder of recordings with note files beside them."""
    path = Path(source)
    if (path / "index.csv").is_file() or not (path.is_dir() or path.suffix.lower() in AUDIO_SUFFIXES):
        found = _from_index(path / "index.csv" if path.is_dir() else path)
    else:
        files = audio_files(path) if path.is_dir() else [path]
        found = [Annotated(audio, notes) for audio in files if (notes := _notes_beside(audio))]
    if not found:
        raise ValueError(f"{path}: no annotated recordings; put a.csv beside a.flac, or notes.csv beside mix.flac")
    return found
