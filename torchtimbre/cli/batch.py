"""Working through several recordings, and naming what is written for each."""

import argparse
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from torchtimbre._errors import USER_ERRORS
from torchtimbre.cli.messages import report, report_error
from torchtimbre.cli.ranks import rank
from torchtimbre.cli.writing.sources import Source, forget_sources, holds, read_sources, write_sources
from torchtimbre.io.audio.folders import recording_paths
from torchtimbre.io.notes.note_files import read_notes
from torchtimbre.io.paths import STANDARD_INPUT
from torchtimbre.io.scores.score_files import read_score
from torchtimbre.kernels.registry import expect_short_job
from torchtimbre.notes.transcript import Transcript
from torchtimbre.recognition.grouping import in_groups
from torchtimbre.recognition.pipeline import Pipeline
from torchtimbre.recognition.stage_values import Job

PLACEHOLDER = "{name}"
_SHORT_SECONDS = 30.0
NOTE_OPTIONS = ("notes", "examples", "corrections", "score")


class Recording(NamedTuple):
    path: Path
    name: str
    source: Source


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


def _names(path: Path) -> tuple[str, str]:
    """A recording's plain name, and the one that it gets if another has the same."""
    stem = "stdin" if path.stem == STANDARD_INPUT else path.stem
    return file_name(stem), file_name(f"{path.resolve().parent.name}-{stem}")


def list_recordings(arguments: Sequence[Path], stems: Path | None = None) -> tuple[list[Recording], bool]:
    """Each is named by its stem, with its folder in front if another has the same. True if maybe several."""
    paths = recording_paths(arguments, report if rank()[0] == 0 else lambda line: None, stems)
    counts = Counter(path.stem for path in paths)
    names = distinct([_names(path)[counts[path.stem] > 1] for path in paths])
    return list(map(Recording, paths, names, map(Source.of, paths))), paths != list(arguments) or len(paths) > 1


def output_path(pattern: str, name: str, several: bool) -> Path:
    if PLACEHOLDER in pattern:
        return Path(pattern.replace(PLACEHOLDER, name))
    return Path(pattern).with_stem(f"{Path(pattern).stem}-{name}") if several else Path(pattern)


class Inputs:
    """The recordings of a command, the note files that go with them, and the outputs that are each one's alone."""

    def __init__(self, args: argparse.Namespace) -> None:
        stems = getattr(args, "stems", None)
        above_each = stems and next(folder for folder in (stems, *stems.parents) if PLACEHOLDER not in str(folder))
        self.recordings, self.several = list_recordings(args.audio, above_each)
        if args.notes and args.score:
            raise ValueError("give --notes, which are timed to the recording, or --score, which is not; got both")
        self.output_patterns: list[str] = []
        self._resumes = args.skip_existing
        self._columns = args.columns
        self._patterns = {option: str(path) for option in NOTE_OPTIONS if (path := getattr(args, option, None))}
        # One file serves every recording, as it does for the stems or the takes of one performance.
        self._shared = {
            option: self._read(option, Path(path)) for option, path in self._patterns.items() if PLACEHOLDER not in path
        }
        self._note_names = {recording.path: recording.name for recording in self.recordings}
        note_files = (self._note_file(option, recording) for option in self._patterns for recording in self.recordings)
        self._files = {path.resolve() for path in (*self._note_names, *note_files)}

    def _note_file(self, option: str, recording: Recording) -> Path:
        return output_path(self._patterns[option], self._note_names[recording.path], False)

    def _read(self, option: str, path: Path) -> Any:
        if option == "score":
            return read_score(path)
        return read_notes(path, columns=self._columns if option == "notes" or "notes" not in self._patterns else None)

    def notes(self, option: str, recording: Recording) -> Any:
        """What `--notes`, `--examples`, `--corrections` or `--score` gives for the recording, or None."""
        if option in self._shared or option not in self._patterns:
            return self._shared.get(option)
        return self._read(option, self._note_file(option, recording))

    def outputs(self, recording: Recording) -> list[Path]:
        return [output_path(pattern, recording.name, self.several) for pattern in self.output_patterns]

    def protect(self, outputs: Iterable[Path]) -> None:
        for path in outputs:
            if path.resolve() in self._files:
                raise ValueError(f"{path}: is an input, and will not be overwritten; choose another output")

    def has_outputs(self, recording: Recording) -> bool:
        # Every output is checked for a clash, even if another is missing.
        are_there = [holds(path, recording.source, recording.path) for path in self.outputs(recording)]
        return all(are_there)

    def remember_outputs(self, recording: Recording) -> None:
        """Only a run that could be repeated over other recordings leaves a record."""
        for pattern, path in zip(self.output_patterns, self.outputs(recording)):
            if self.several or self._resumes or PLACEHOLDER in pattern:
                write_sources(path, {str(recording.path): recording.source})
            else:
                forget_sources(path)

    def _as_named_before(self, recording: Recording) -> Recording:
        """Its name depends on the others in the run, which may not be those of the run before."""
        for name in (recording.name, *_names(recording.path)):
            renamed = recording._replace(name=name)
            earlier = (source for path in self.outputs(renamed) for source in read_sources(path).values())
            if any(source.is_now(recording.source) for source in earlier):
                return renamed
        return recording

    def share(self, is_done: Callable[[Recording], bool]) -> list[Recording]:
        """This process's recordings. Ranks deal them out before skipping any, so that they agree."""
        number, ranks = rank()
        dealt = self.recordings[number::ranks]
        if not self._resumes:
            return dealt
        left = [recording for recording in map(self._as_named_before, dealt) if not is_done(recording)]
        if len(left) < len(dealt):
            report(f"skipped {len(dealt) - len(left)} of {len(dealt)} recordings, whose outputs exist")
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
        job = prepare(recording)
        expect_short_job(len(recordings) == 1 and job.seconds < _SHORT_SECONDS)
        return job

    def succeeds(recording: Recording, job: Job | None, notes: Transcript | Exception) -> bool:
        try:
            if isinstance(notes, Exception):
                raise notes
            assert job is not None
            finish(recording, job, notes)
        except BrokenPipeError:
            raise
        except USER_ERRORS as error:
            report_error(error)
            return False
        return True

    failures = 0
    quiet = None if len(recordings) > 1 else True
    results = in_groups(pipeline, recordings, checked)
    try:
        for recording, job, notes in tqdm(results, total=len(recordings), unit="file", disable=quiet, leave=False):
            if not succeeds(recording, job, notes):
                failures += 1
    finally:
        expect_short_job(False)
    return int(failures > 0)
