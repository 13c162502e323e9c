"""Working through several recordings, and naming what is written for each."""

import argparse
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from torchtimbre._errors import USER_ERRORS
from torchtimbre.cli.messages import report, report_error
from torchtimbre.cli.ranks import rank
from torchtimbre.io.note_files import read_notes
from torchtimbre.io.paths import STANDARD_INPUT, recording_paths
from torchtimbre.notes.note import Note
from torchtimbre.notes.transcript import Transcript
from torchtimbre.recognition.pipeline import Pipeline
from torchtimbre.recognition.recording import Job
from torchtimbre.recognition.streaming import stream

PLACEHOLDER = "{name}"


class Recording(NamedTuple):
    path: Path
    name: str


def distinct(names: Sequence[str]) -> list[str]:
    """Numbered where they would clash, on file systems that ignore case too."""
    taken: dict[str, str] = {}
    tries = Counter[str]()
    for name in names:
        free = name
        while free.casefold() in taken:
            tries[name] += 1
            free = f"{name}-{tries[name] + 1}"
        taken[free.casefold()] = free
    return list(taken.values())


def file_name(text: str) -> str:
    """Users' text as one harmless part of a path."""
    name = re.sub(r'[\x00-\x1f<>:"/\\|?*]|^\.', "_", text).rstrip(". ")
    name = name.encode(errors="replace")[:200].decode(errors="ignore")
    return f"_{name}" if re.fullmatch(r"(?i)|con|prn|aux|nul|com\d|lpt\d", name) else name


def list_recordings(arguments: Sequence[Path]) -> tuple[list[Recording], bool]:
    """Each is named by its stem, with its folder in front if another has the same. True if maybe several."""
    paths = recording_paths(arguments)
    stems = Counter(path.stem for path in paths)
    names = (path.stem if stems[path.stem] == 1 else f"{path.absolute().parent.name}-{path.stem}" for path in paths)
    unique = distinct([file_name("stdin" if name == STANDARD_INPUT else name) for name in names])
    return list(map(Recording, paths, unique)), paths != list(arguments) or len(paths) > 1


def output_path(pattern: str, name: str, several: bool) -> Path:
    if PLACEHOLDER in pattern:
        return Path(pattern.replace(PLACEHOLDER, name))
    return Path(pattern).with_stem(f"{Path(pattern).stem}-{name}") if several else Path(pattern)


class Inputs:
    """The recordings of a command, and the note files that go with them."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.recordings, self.several = list_recordings(args.audio)
        self._columns = args.columns
        self._patterns = {
            option: str(path) for option in ("notes", "examples") if (path := getattr(args, option, None))
        }
        # One file serves every recording, as it does for the stems or the takes of one performance.
        self._shared = {o: self._read(o, Path(path)) for o, path in self._patterns.items() if PLACEHOLDER not in path}
        note_files = (output_path(path, own.name, False) for path in self._patterns.values() for own in self.recordings)
        self._files = {path.resolve() for path in (*(own.path for own in self.recordings), *note_files)}

    def _read(self, option: str, path: Path) -> list[Note]:
        return read_notes(path, columns=self._columns if option == "notes" or "notes" not in self._patterns else None)

    def notes(self, option: str, recording: Recording) -> list[Note] | None:
        if option in self._shared or option not in self._patterns:
            return self._shared.get(option)
        return self._read(option, output_path(self._patterns[option], recording.name, False))

    def protect(self, outputs: Iterable[Path]) -> None:
        for path in outputs:
            if path.resolve() in self._files:
                raise ValueError(f"{path}: is an input, and will not be overwritten; choose another output")

    def own_share(self, is_done: Callable[[Recording], bool] | None) -> list[Recording]:
        """This process's recordings. Ranks deal them out before skipping any, so that they agree."""
        number, ranks = rank()
        own = self.recordings[number::ranks]
        left = [recording for recording in own if not (is_done and is_done(recording))]
        if len(left) < len(own):
            report(f"skipped {len(own) - len(left)} of {len(own)} recordings, whose outputs exist")
        return left


def for_each(
    pipeline: Pipeline,
    recordings: Sequence[Recording],
    prepare: Callable[[Recording], Job],
    finish: Callable[[Recording, Job, Transcript], None],
) -> int:
    """Run each recording through the pipeline. A bad one is reported and the rest go on. Returns the exit status."""

    def checked(recording: Recording) -> Job:
        if recording.path.is_dir():
            raise ValueError(f"{recording.path}: this folder holds no audio files")
        return prepare(recording)

    failures, quiet = 0, None if len(recordings) > 1 else True
    results = stream(pipeline, recordings, checked)
    for recording, job, notes in tqdm(results, total=len(recordings), unit="file", disable=quiet, leave=False):
        try:
            if isinstance(notes, Exception):
                raise notes
            assert job is not None
            finish(recording, job, notes)
        except BrokenPipeError:
            raise
        except USER_ERRORS as error:
            report_error(error)
            failures += 1
    return int(failures > 0)
