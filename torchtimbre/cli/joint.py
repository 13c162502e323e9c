"""Tables for the notes of many recordings, which a killed run or several ranks can finish."""

import hashlib
import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from torchtimbre.cli.batch import Recording
from torchtimbre.cli.ranks import rank, wait_for_all
from torchtimbre.cli.sources import Source, read_sources, write_sources
from torchtimbre.io.notes.note_files import read_by_recording, read_notes, write_notes
from torchtimbre.notes.note import Note


class _Entry(NamedTuple):
    """One recording in a table. `name` is in its `file` column."""

    name: str
    source: Source
    notes: list[Note]


def _read_table(path: Path) -> list[_Entry]:
    sources = read_sources(path)
    by_name = read_by_recording(path)
    # With no record, a name is a path from the working directory, or else from the table's.
    for name in by_name.keys() - sources.keys():
        sources[name] = Source.of(Path(name) if os.path.exists(name) else path.parent / name)
    return [_Entry(name, source, by_name[name]) for name, source in sources.items() if name in by_name]


def is_joint(path: Path) -> bool:
    """Whether a table exists, and says which recording each note is of."""
    try:
        return bool(read_by_recording(path))
    except (ValueError, OSError):
        return False


class _Table:
    """Entries in their order, each recording once."""

    def __init__(self, entries: Sequence[_Entry] = ()) -> None:
        self._by_path: dict[str, _Entry] = {}
        self._by_fingerprint: dict[str, _Entry] = {}
        for entry in entries:
            self.put(entry)

    def __iter__(self) -> Iterator[_Entry]:
        return iter(self._by_path.values())

    def find(self, source: Source) -> _Entry | None:
        entry = self._by_path.get(source.path) or self._by_fingerprint.get(source.fingerprint)
        return entry if entry and entry.source.is_now(source) else None

    def put(self, entry: _Entry) -> None:
        earlier = self.find(entry.source)
        if earlier and earlier.source.path != entry.source.path:
            del self._by_path[earlier.source.path]
        self._by_path[entry.source.path] = entry
        self._by_fingerprint[entry.source.fingerprint] = entry


class JointTables:
    """Each recording's notes wait in a hidden folder beside the first table until all are there."""

    def __init__(self, paths: list[Path], resumes: bool) -> None:
        self.folder = paths[0].with_name(f".{paths[0].name}.parts")
        self._tables = {path: _Table(_read_table(path) if resumes and path.is_file() else ()) for path in paths}

    def _part(self, recording: Recording) -> Path:
        return self.folder / f"{hashlib.sha256(ascii(recording.source).encode()).hexdigest()[:32]}.json"

    def has(self, recording: Recording) -> bool:
        """Whether every table has it, or will."""
        entries = (table.find(recording.source) for table in self._tables.values())
        is_listed = all(entry and entry.source.fingerprint == recording.source.fingerprint for entry in entries)
        return is_listed or self._part(recording).exists()

    def forget(self, recordings: Sequence[Recording]) -> None:
        """What an earlier run left of these must not pass for this run's."""
        for recording in recordings:
            self._part(recording).unlink(missing_ok=True)

    def add(self, recording: Recording, notes: Sequence[Note]) -> None:
        write_notes(self._part(recording), notes)

    def _merged(self, recordings: Sequence[Recording]) -> list[_Entry]:
        merged = _Table()
        # JSON holds more of each note than CSV does, so it comes last and wins.
        for path in sorted(self._tables, key=lambda path: path.suffix.lower()):
            for entry in self._tables[path]:
                merged.put(entry)
        for recording in recordings:
            earlier = merged.find(recording.source)
            name = earlier.name if earlier else str(recording.path)
            if self._part(recording).exists():
                merged.put(_Entry(name, recording.source, read_notes(self._part(recording))))
        # Runs from two working directories may have given one name to two recordings.
        named: dict[str, _Entry] = {}
        for entry in merged:
            name = entry.source.path if entry.name in named else entry.name
            named[name] = entry._replace(name=name)
        return list(named.values())

    def finish(self, recordings: Sequence[Recording]) -> None:
        """Every rank calls this, and the first writes. The ranks must share a file system."""
        wait_for_all()
        if rank()[0]:
            return
        entries = self._merged(recordings)
        for path in self._tables if entries else ():
            write_notes(path, {entry.name: entry.notes for entry in entries})
            write_sources(path, {entry.name: entry.source for entry in entries})
        shutil.rmtree(self.folder, ignore_errors=True)
