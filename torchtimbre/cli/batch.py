"""Working through several recordings, and naming what is written for each."""

import argparse
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from tqdm import tqdm

from torchtimbre.cli.messages import USER_ERRORS, report_error
from torchtimbre.io.note_files import read_notes
from torchtimbre.notes.note import Note

PLACEHOLDER = "{name}"


def distinct(names: Sequence[str]) -> list[str]:
    """Numbered where they would clash, on file systems that ignore case too."""
    taken: dict[str, str] = {}
    for name in names:
        numbered = (f"{name}-{number}" if number > 1 else name for number in range(1, len(names) + 2))
        free = next(candidate for candidate in numbered if candidate.casefold() not in taken)
        taken[free.casefold()] = free
    return list(taken.values())


def file_name(text: str) -> str:
    """Users' text as one harmless part of a path."""
    name = (
        re.sub(r'[\x00-\x1f<>:"/\\|?*]|^\.', "_", text)
        .rstrip(". ")
        .encode(errors="replace")[:200]
        .decode(errors="ignore")
    )
    return f"_{name}" if re.fullmatch(r"(?i)|con|prn|aux|nul|com\d|lpt\d", name) else name


def recording_names(paths: Sequence[Path]) -> list[str]:
    """Each file's stem, with its folder in front if another file has the same."""
    stems = [path.stem for path in paths]
    names = (
        path.stem if stems.count(path.stem) == 1 else f"{path.absolute().parent.name}-{path.stem}" for path in paths
    )
    return distinct([file_name(name) for name in names])


def output_path(pattern: str, name: str, several: bool) -> Path:
    if PLACEHOLDER in pattern:
        return Path(pattern.replace(PLACEHOLDER, name))
    return Path(pattern).with_stem(f"{Path(pattern).stem}-{name}") if several else Path(pattern)


def protect_inputs(outputs: Iterable[Path], args: argparse.Namespace) -> None:
    inputs = {path.resolve() for path in (*args.audio, args.notes) if path}
    for path in outputs:
        if path.resolve() in inputs:
            raise ValueError(f"{path}: is an input, and will not be overwritten; choose another output")


def given_notes(args: argparse.Namespace) -> list[Note] | None:
    """The same notes serve every recording, as they do for the stems or the takes of one performance."""
    return read_notes(args.notes) if args.notes else None


def for_each(paths: Sequence[Path], work: Callable[[Path, str], None]) -> int:
    """Do `work` on each recording and its name. A bad one is reported and the rest go on. Returns the exit status."""
    failures, jobs = 0, list(zip(paths, recording_names(paths)))
    for path, name in tqdm(jobs, unit="file", disable=None if len(paths) > 1 else True, leave=False):
        try:
            work(path, name)
        except BrokenPipeError:
            raise
        except USER_ERRORS as error:
            report_error(error)
            failures += 1
    return int(failures > 0)
