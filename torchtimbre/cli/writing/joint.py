"""Tables of many recordings, which a killed run, several ranks or several runs at once can finish."""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from torchtimbre.cli.batch import Recording
from torchtimbre.cli.messages import printable
from torchtimbre.cli.ranks import rank
from torchtimbre.cli.writing.sources import Source, lock_of, read_sources, write_sources
from torchtimbre.io.notes.note_files import read_by_recording, read_notes, write_notes


class TableFormat(Protocol):
    """How what is known of each recording is stored: all together by name, and one alone as a part."""

    part_suffix: str

    def read(self, path: Path, /) -> Mapping[str, Any]: ...
    def write(self, path: Path, contents: Mapping[str, Any], /) -> None: ...
    def read_part(self, path: Path, /) -> Any: ...
    def write_part(self, path: Path, content: Any, /) -> None: ...


class NoteTable:
    """The `TableFormat` with a row for each note."""

    part_suffix = ".json"
    read = staticmethod(read_by_recording)
    read_part = staticmethod(read_notes)
    write = write_part = staticmethod(write_notes)


class _Entry(NamedTuple):
    """One recording in a table. `name` is in its `file` column."""

    name: str
    source: Source
    content: Any


def _as_cell(path: object) -> str:
    """A path as text that a table gives back unchanged."""
    return re.sub(r"^[ ']| $", lambda end: f"\\x{ord(end[0]):02x}", printable(path))


def _stamp(path: Path) -> tuple[int, int] | None:
    """It changes whenever the file is replaced."""
    return (path.stat().st_ino, path.stat().st_mtime_ns) if path.is_file() else None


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
    """Each recording's content waits in a hidden folder beside the first table until this process has done its share.

    It is then merged with what the tables hold by that time. Processes must share a file system.
    """

    def __init__(self, paths: list[Path], resumes: bool, table_format: TableFormat) -> None:
        self.folder = paths[0].with_name(f".{paths[0].name}.parts")
        self._format = table_format
        self._resumes = resumes
        # JSON holds more of each note than CSV does, so it comes last and wins.
        self._paths = sorted(paths, key=lambda path: path.suffix.lower())
        with self._locked():
            self._stamps = {path: _stamp(path) for path in paths}
            self._at_start = [_Table(self._read(path)) for path in paths] if resumes else []

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with ExitStack() as stack:
            for real in sorted({os.path.realpath(path) for path in self._paths}):
                stack.enter_context(lock_of(Path(real)))
            yield

    def _read(self, path: Path) -> list[_Entry]:
        if not path.is_file():
            return []
        sources = read_sources(path)
        by_name = self._format.read(path)
        # With no record, a name is a path from the working directory, or else from the table's.
        for name in by_name.keys() - sources.keys():
            sources[name] = Source.of(Path(name) if os.path.exists(name) else path.parent / name)
        return [_Entry(name, sources[name], content) for name, content in by_name.items()]

    def _part(self, recording: Recording) -> Path:
        name = hashlib.sha256(ascii(recording.source).encode()).hexdigest()[:32]
        return self.folder / f"{name}{self._format.part_suffix}"

    def has(self, recording: Recording) -> bool:
        """Whether every table has it, or will."""
        entries = (table.find(recording.source) for table in self._at_start)
        is_listed = all(entry and entry.source.fingerprint == recording.source.fingerprint for entry in entries)
        return is_listed or self._part(recording).exists()

    def forget(self, recordings: Sequence[Recording]) -> None:
        """What an earlier run left of these must not pass for this run's."""
        with self._locked():
            for recording in recordings:
                self._part(recording).unlink(missing_ok=True)

    def add(self, recording: Recording, content: Any) -> None:
        with self._locked():
            self._format.write_part(self._part(recording), content)

    def _kept(self, path: Path, of_other_ranks: set[str]) -> list[_Entry]:
        """A run that does not resume replaces a table, but for what others have written for it meanwhile."""
        if self._resumes or _stamp(path) != self._stamps[path]:
            return self._read(path)
        if not of_other_ranks or not read_sources(path):
            return []
        return [entry for entry in self._read(path) if entry.source.path in of_other_ranks]

    def _merged(self, recordings: Sequence[Recording], own: Sequence[Recording]) -> list[_Entry]:
        place = {recording.source.path: number for number, recording in enumerate(recordings)}
        of_other_ranks = place.keys() - {recording.source.path for recording in own}
        merged = _Table([entry for path in self._paths for entry in self._kept(path, of_other_ranks)])
        for recording in own:
            earlier = merged.find(recording.source)
            name = earlier.name if earlier else _as_cell(recording.path)
            if self._part(recording).exists():
                merged.put(_Entry(name, recording.source, self._format.read_part(self._part(recording))))
        entries = sorted(merged, key=lambda entry: place.get(entry.source.path, -1)) if of_other_ranks else merged
        # Runs from two working directories may have given one name to two recordings.
        named: dict[str, _Entry] = {}
        for entry in entries:
            name = _as_cell(entry.source.path) if entry.name in named else entry.name
            named[name] = entry._replace(name=name)
        return list(named.values())

    def finish(self, recordings: Sequence[Recording]) -> None:
        """`recordings` are those of all ranks."""
        number, ranks = rank()
        own = recordings[number::ranks]
        with self._locked():
            entries = self._merged(recordings, own)
            for path in self._paths if entries else ():
                self._format.write(path, {entry.name: entry.content for entry in entries})
                write_sources(path, {entry.name: entry.source for entry in entries})
            for recording in own:
                self._part(recording).unlink(missing_ok=True)
            with suppress(OSError):  # another run's parts stay
                self.folder.rmdir()
