"""Finding the recordings in folders and behind patterns."""

import glob
import os
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

from torchtimbre.io.audio.decoding import has_sound
from torchtimbre.io.audio.joined import Window
from torchtimbre.io.audio.stem_files import stem_tag
from torchtimbre.io.paths import AUDIO_SUFFIXES, PathLike

# Not worth opening. Any other file is known by its content.
_NEVER_AUDIO = {".csv", ".tsv", ".json", ".jams", ".mid", ".midi", ".musicxml", ".mxl", ".xml", ".html", ".npz", ".npy"}
_NEVER_AUDIO |= {".png", ".jpg", ".jpeg", ".pdf", ".md", ".yaml", ".sfz", ".sf2", ".sf3", ".safetensors", ".ckpt"}
_NOT_AUDIO = "not audio"
_LINKED = "linked folders"
_OUR_STEMS = "stems that torchtimbre wrote"


def is_audio(file: Path) -> bool:
    """Whether it is named as audio, so that damage is an error, or else can be decoded."""
    suffix = file.suffix.lower()
    if suffix in AUDIO_SUFFIXES:
        return True
    if suffix in _NEVER_AUDIO or not file.is_file():
        return False
    try:
        with file.open("rb") as stream:
            return has_sound(Window(stream, 0, file.stat().st_size))
    except OSError:
        return False


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "__MACOSX"))


def audio_files(root: Path, passed_over: Counter[str] | None = None) -> list[Path]:
    """Every audio file under `root` that is not hidden, in a fixed order. The rest are counted by reason."""
    passed_over = Counter() if passed_over is None else passed_over
    found = []
    for parent, folders, files in os.walk(root, onerror=lambda error: passed_over.update(["unreadable folders"])):
        folders[:] = [name for name in folders if not _is_hidden(name)]
        passed_over[_LINKED] += sum(Path(parent, name).is_symlink() for name in folders)
        for file in (Path(parent, name) for name in files if not name.startswith(("._", "__MACOSX"))):
            if not _is_hidden(file.name) and is_audio(file):
                found.append(file)
            elif not _is_hidden(file.name):
                passed_over[_NOT_AUDIO] += 1
            elif file.suffix.lower() in AUDIO_SUFFIXES:
                passed_over["hidden"] += 1
    return sorted(found)


def _matches(pattern: Path) -> list[Path]:
    """The part of the pattern that exists is taken as it is written, brackets and all."""
    root = next(parent for parent in pattern.parents if parent.is_dir() or parent == parent.parent)
    rest = str(pattern.relative_to(root))
    literal = rest.replace("[", "[[]")  # "Live [2020]*.flac" rarely means one of those digits
    names = glob.glob(literal, root_dir=root, recursive=True) or glob.glob(rest, root_dir=root, recursive=True)
    return sorted(root / name for name in names)


def _without_stems(files: list[Path], searched: Path, stems: Path | None) -> list[Path]:
    """Unless stems are all there is, and so are what was meant."""
    # Those of earlier releases have no tag, and are known by their folder.
    is_elsewhere = stems is not None and not searched.resolve().is_relative_to(stems.resolve())
    kept = [
        file
        for file in files
        if not stem_tag(file) and not (stems and is_elsewhere and file.resolve().is_relative_to(stems.resolve()))
    ]
    return kept or files


def recording_paths(
    names: Iterable[PathLike], report: Callable[[str], object], stems: Path | None = None
) -> list[Path]:
    """Files as they are named, and the audio in folders and behind patterns, each once.

    A name that gives none stays as it is. What is passed over is counted in one line to `report`.
    """
    paths: dict[Path, Path] = {}
    passed_over = Counter[str]()
    for path in map(Path, names):
        found = audio_files(path, passed_over) if path.is_dir() else []
        if not path.exists() and glob.has_magic(str(path)):
            for match in _matches(path):
                if match.is_dir():
                    found += audio_files(match, passed_over)
                elif is_audio(match):
                    found.append(match)
                else:
                    passed_over[_NOT_AUDIO] += 1
        kept = _without_stems(found, path, stems)
        passed_over[_OUR_STEMS] += len(found) - len(kept)
        for file in kept or [path]:
            paths.setdefault(Path(os.path.realpath(file)), file)
    if reasons := [f"{reason}: {count}" for reason, count in passed_over.items() if count]:
        report(f"passed over {passed_over.total()} ({'; '.join(reasons)})")
    return list(paths.values())
