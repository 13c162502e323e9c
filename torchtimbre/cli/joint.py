"""One table for the notes of many recordings, which a killed run or several ranks can finish."""

import hashlib
import shutil
from collections.abc import Sequence
from pathlib import Path

from torchtimbre.cli.batch import Recording
from torchtimbre.cli.ranks import rank, wait_for_all
from torchtimbre.io.note_files import read_by_recording, read_notes, write_notes
from torchtimbre.notes.note import Note


class JointTables:
    """Each recording's notes wait in a hidden folder beside the first table until all are there."""

    def __init__(self, paths: list[Path], resumes: bool) -> None:
        self.paths, self.folder = paths, paths[0].with_name(f".{paths[0].name}.parts")
        finished = [path for path in paths if resumes and path.is_file()]
        # JSON holds more of each note than CSV does.
        self._earlier = read_by_recording(max(finished, key=lambda path: path.suffix.lower())) if finished else {}

    def _part(self, recording: Recording) -> Path:
        return self.folder / f"{hashlib.sha256(bytes(recording.path)).hexdigest()[:32]}.json"

    def has(self, recording: Recording) -> bool:
        return str(recording.path) in self._earlier or self._part(recording).exists()

    def forget(self, recordings: Sequence[Recording]) -> None:
        """What an earlier run left of these must not pass for this run's."""
        for recording in recordings:
            self._part(recording).unlink(missing_ok=True)

    def add(self, recording: Recording, notes: Sequence[Note]) -> None:
        write_notes(self._part(recording), notes)

    def finish(self, recordings: Sequence[Recording]) -> None:
        """Every rank calls this, and the first writes. The ranks must share a file system."""
        wait_for_all()
        if rank()[0]:
            return
        done = [(str(own.path), self._part(own)) for own in recordings if self.has(own)]
        results = {name: read_notes(part) if part.exists() else self._earlier[name] for name, part in done}
        for path in self.paths if results else ():
            write_notes(path, self._earlier | results)
        shutil.rmtree(self.folder, ignore_errors=True)
