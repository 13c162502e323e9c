"""Reading and writing notes, whatever the format."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path

from torchtimbre.instruments import canonical_name
from torchtimbre.io.atomic import PathLike, existing_file, write_bytes
from torchtimbre.io.midi import read_midi, write_midi
from torchtimbre.io.note_tables import notes_from_rows
from torchtimbre.io.tables import read_text, split_rows, write_csv
from torchtimbre.limits import MAX_NOTES
from torchtimbre.notes.note import Note

JSON_VERSION = 1
TABLE_SUFFIXES = (".csv", ".json")
NOTE_SUFFIXES = (*TABLE_SUFFIXES, ".mid", ".midi")
_COLUMNS = [field.name for field in fields(Note)]


def _from_json(text: str, path: PathLike) -> list[Note]:
    try:
        content = json.loads(text)
        if isinstance(content, dict) and content.get("version", 1) > JSON_VERSION:
            raise ValueError(f"notes format {content['version']} is newer than this release reads; upgrade torchtimbre")
        items = content["notes"] if isinstance(content, dict) else content
        notes = (Note(**{name: item[name] for name in _COLUMNS if name in item}) for item in items)
        return [replace(note, instrument=canonical_name(str(note.instrument or "")) or None) for note in notes]
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {error.lineno}: {error.msg}") from None
    except (KeyError, TypeError, RecursionError):
        raise ValueError(f"{path}: expected a list of notes, each with a numeric onset, offset and pitch") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_notes(path: PathLike) -> list[Note]:
    """Notes from a table, Audacity labels, an F0 track, JSON or MIDI. The content tells which."""
    with existing_file(path).open("rb") as stream:
        is_midi = stream.read(4) == b"MThd"
    if is_midi:
        notes = read_midi(path)
    elif (text := read_text(path)).lstrip().startswith(("{", "[{", "[\n", "[\r", "[]", "[ ")):
        notes = _from_json(text, path)
    else:
        notes = notes_from_rows(split_rows(text, path), path)
    if len(notes) > MAX_NOTES:
        raise ValueError(f"{path}: {len(notes):,} notes is past the limit of {MAX_NOTES:,}")
    return notes


def _records(notes: Sequence[Note] | Mapping[str, Sequence[Note]]) -> list[dict]:
    if isinstance(notes, Mapping):
        return [asdict(note) | {"file": file} for file, own in notes.items() for note in own]
    return [asdict(note) for note in notes]


def check_note_suffix(path: PathLike) -> None:
    if Path(path).suffix.lower() not in NOTE_SUFFIXES:
        raise ValueError(f"{path}: the name must end in .csv, .json or .mid")


def write_notes(path: PathLike, notes: Sequence[Note] | Mapping[str, Sequence[Note]]) -> None:
    """Write CSV, JSON or MIDI, as the suffix says. A mapping from recordings to notes adds a `file` column."""
    check_note_suffix(path)
    suffix = Path(path).suffix.lower()
    if suffix == ".csv":
        header = _COLUMNS + ["file"] * isinstance(notes, Mapping)
        write_csv(path, [header, *(list(record.values()) for record in _records(notes))])
    elif suffix == ".json":
        content = {"version": JSON_VERSION, "notes": _records(notes)}
        write_bytes(path, json.dumps(content, indent=1, default=float).encode())
    elif isinstance(notes, Mapping):
        raise ValueError(f"{path}: a MIDI file holds one recording, got {len(notes)}")
    else:
        write_midi(path, notes)
