"""Paths that users hand in."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path

PathLike = str | os.PathLike[str]
STANDARD_INPUT = "-"
AUDIO_SUFFIXES = {".wav", ".wave", ".aif", ".aiff", ".aifc", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".m4a", ".aac"}
AUDIO_SUFFIXES |= {".w64", ".rf64", ".caf", ".wv", ".wma", ".ape", ".au", ".mka", ".webm", ".mp4", ".mov", ".mkv"}


def existing_file(path: PathLike, max_bytes: float = float("inf")) -> Path:
    """`path`, once it is known to be a file that is neither empty nor too large."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path}: is a folder, not a file")
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file")
    size = path.stat().st_size
    if size == 0:
        raise ValueError(f"{path}: the file is empty")
    if size > max_bytes:
        raise ValueError(f"{path}: {size / 2**20:.0f} MB is past the limit of {max_bytes / 2**20:.0f} MB")
    return path


def audio_files(root: Path) -> list[Path]:
    """Every audio file under `root` that is not hidden, in a fixed order."""
    return [
        file
        for file in sorted(root.rglob("*"))
        if file.suffix.lower() in AUDIO_SUFFIXES
        and not any(part.startswith((".", "__MACOSX")) for part in file.relative_to(root).parts)
        and not file.is_dir()
    ]


def recording_paths(names: Iterable[PathLike]) -> list[Path]:
    """Files as they are named, and the audio in folders and behind patterns. A name that gives none stays as it is."""
    paths: list[Path] = []
    for path in map(Path, names):
        found = audio_files(path) if path.is_dir() else []
        if not path.exists() and glob.has_magic(str(path)):
            for match in map(Path, sorted(glob.glob(str(path), recursive=True))):
                found += audio_files(match) if match.is_dir() else [match] * (match.suffix.lower() in AUDIO_SUFFIXES)
        paths += dict.fromkeys(found) or [path]
    return paths
