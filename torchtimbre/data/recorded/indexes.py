"""Tables that list annotated recordings."""

import re
from pathlib import Path

from torchtimbre.data.listing import Spellings, locate
from torchtimbre.data.recorded.annotated import Annotated, annotation_of, is_mix
from torchtimbre.io.audio.folders import audio_files, is_audio
from torchtimbre.io.delimited import Row, find_columns, header_words, is_comment, located, read_text, split_rows

_HEADERS = {
    "path": ("path", "file", "filename", "audio", "name", "recording"),
    "instruments": ("instruments", "lineup", "instrument"),
    "kind": ("kind",),
    "notes": ("notes", "notefile", "annotation"),
    "collection": ("collection", "dataset"),
}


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


def list_indexed(path: Path) -> list[Annotated]:
    path = path / "index.csv" if path.is_dir() else path
    rows = split_rows(read_text(path), path)
    header = next((row for row in rows[:50] if "path" in _columns(row) and len(_columns(row)) > 1), None)
    if header is None:
        raise ValueError(f"{path}, line 1: no header with the columns path, and instruments or notes")
    columns = _columns(header)
    found = []
    collections = Spellings()
    for row in rows[rows.index(header) + 1 :]:
        if is_comment(row) or row.cells == header.cells:
            continue
        cell = {role: row.cell(columns.get(role)) for role in _HEADERS}
        with located(path, row):
            if not cell["path"]:
                raise ValueError("a path is needed")
            audio = locate(path.parent, cell["path"])
            audio = _mix_in(audio) if audio.is_dir() else audio
            recording = annotation_of(audio)
            if cell["notes"]:
                recording = recording._replace(notes=locate(path.parent, cell["notes"]), parts=())
            notes = recording.notes
            has_line_up = bool(cell["instruments"]) or (
                notes is None and bool({"instruments", "kind"} & columns.keys())
            )
            if notes is None and not has_line_up:
                raise ValueError(f"{cell['path']} has neither notes nor instruments")
        instruments = _names(cell["instruments"]) if has_line_up else None
        found.append(recording._replace(instruments=instruments, collection=collections(cell["collection"])))
    return found


def is_indexed(path: Path) -> bool:
    """Whether `path` is an index, or a folder that has one."""
    return (path / "index.csv").is_file() or not (path.is_dir() or is_audio(path))
