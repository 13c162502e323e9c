"""Paths that users hand in."""

import os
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
