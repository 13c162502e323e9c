"""Telling from a folder's layout which instrument each recording holds, and which were played together."""

import re
from pathlib import Path
from typing import NamedTuple

from torchtimbre.data.recorded.annotated import Annotated, annotation_of, is_indexed, is_mix, list_annotated
from torchtimbre.instruments import UNPITCHED, bundled_class, canonical_name, suggested_class
from torchtimbre.io.audio.folders import audio_files
from torchtimbre.io.paths import PathLike

_DRUM_WORDS = {*UNPITCHED, "kick", "snare", "tom", "toms", "hihat", "overhead", "overheads", "cymbals"}


class Listed(NamedTuple):
    recording: Annotated
    song: str
    """The same for the stems of one multitrack."""


def class_name(name: str) -> str:
    """The bundled class that `name` spells, or else a new class of that name."""
    return bundled_class(name) or canonical_name(name)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", name.lower())


def _is_drums(name: str) -> bool:
    return bool(_DRUM_WORDS.intersection(_words(name)))


def _is_multitrack(files: list[Path]) -> bool:
    """Whether the files of one folder are named for different instruments, or one of them is their mix."""
    kinds = {"drums" if _is_drums(file.stem) else suggested_class(file.stem) for file in files} - {None}
    return len(kinds) > 1 or any(map(is_mix, files)) or any(bundled_class(file.stem) for file in files)


def _list_folder(root: Path, files: list[Path]) -> list[Listed]:
    """`files` lie side by side, somewhere under `root`."""
    folders = [root.resolve().name, *files[0].parent.relative_to(root).parts]
    known = [name for name in map(bundled_class, folders) if name]
    has_stems = not known and _is_multitrack(files)
    listed = []
    for file in files:
        recording = annotation_of(file)
        if has_stems:
            name = suggested_class(file.stem) or "_".join(_words(file.stem)) or file.stem
        else:
            name = known[-1] if known else class_name(folders[min(1, len(folders) - 1)])
        is_unpitched = _is_drums(file.stem) if has_stems else name.lower() in UNPITCHED
        if is_unpitched:
            recording = recording._replace(instruments=())
        elif not is_mix(file):
            recording = recording._replace(instruments=(name,))
        listed.append(Listed(recording, str(file.parent if has_stems else file)))
    return listed


def list_recordings(source: PathLike) -> list[Listed]:
    """What `list_annotated` lists, and also recordings whose folder or name tells their instrument.

    The stems of a mix that has notes are left out, and so is a mix without notes beside its stems.
    """
    root = Path(source)
    if not root.exists():
        raise FileNotFoundError(f"{root}: no such file or folder")
    if is_indexed(root) or not root.is_dir():
        return [Listed(recording, str(recording.audio)) for recording in list_annotated(root)]
    files = audio_files(root)
    annotated_songs = {file.parent for file in files if is_mix(file) and annotation_of(file).notes}
    by_folder: dict[Path, list[Path]] = {}
    for file in files:
        if is_mix(file) or annotated_songs.isdisjoint([file.parent, file.parent.parent]):
            by_folder.setdefault(file.parent, []).append(file)
    listed = []
    for together in by_folder.values():
        found = _list_folder(root, together)
        listed += [
            item for item in found if len(found) == 1 or item.recording.notes or not is_mix(item.recording.audio)
        ]
    if not listed:
        raise ValueError(f"{root}: no recordings found")
    return listed
