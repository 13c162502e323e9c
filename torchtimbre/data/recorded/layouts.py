"""Telling from a folder's layout which instrument each recording holds, and which were played together."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from torchtimbre.data.recorded.annotated import Annotated, annotation_of, is_drums, is_mix, words_of
from torchtimbre.data.recorded.data_sets import list_published
from torchtimbre.data.recorded.indexes import is_indexed, list_indexed
from torchtimbre.instruments import DRUM_KIT, UNPITCHED, bundled_class, canonical_name, suggested_class
from torchtimbre.io.audio.folders import audio_files
from torchtimbre.io.paths import PathLike

Report = Callable[[str], object]


class Listed(NamedTuple):
    recording: Annotated
    song: str
    """The same for the stems of one multitrack."""


def class_name(name: str) -> str:
    """The bundled class that `name` spells, or else a new class of that name."""
    return bundled_class(name) or canonical_name(name)


def _published_and_other(root: Path) -> tuple[list[Annotated], list[Path]]:
    """The recordings of data sets, and the audio files that belong to none."""
    published = list_published(root)
    others = [file for file in audio_files(root) if published.keys().isdisjoint(file.parents)]
    return [recording for recordings in published.values() for recording in recordings], others


def _with_line_up(recording: Annotated) -> Annotated:
    """A mix with no notes has the instruments of its stems."""
    if recording.notes:
        return recording
    instruments = tuple(dict.fromkeys(stem.instrument for stem in recording.stems))
    return recording._replace(instruments=instruments or None)


def list_annotated(source: PathLike) -> list[Annotated]:
    """To measure on: from an index, a public data set, or recordings with notes, stems or strokes beside them."""
    path = Path(source)
    if is_indexed(path):
        found = list_indexed(path)
    else:
        found, files = _published_and_other(path) if path.is_dir() else ([], [path])
        found += [_with_line_up(x) for x in map(annotation_of, files) if x.notes or x.stems or x.strokes]
    if not found:
        raise ValueError(f"{path}: no annotated recordings; put a.csv beside a.flac, or notes.csv beside mix.flac")
    return found


def _is_multitrack(files: list[Path], folders: list[str]) -> bool:
    """Whether the files of one folder are named for different instruments, or one of them is their mix."""
    if any(map(bundled_class, folders)):
        return False
    if any(is_mix(file) or bundled_class(file.stem) or file.stem.lower() in UNPITCHED for file in files):
        return True
    # In "baroque violin", a "take with piano" is still the violin's.
    kinds = {DRUM_KIT if is_drums(file.stem) else suggested_class(file.stem) for file in files} - {None}
    return len(kinds) > 1 and not suggested_class(folders[-1])


def _list_folder(root: Path, files: list[Path], report: Report) -> list[Listed]:
    """`files` lie side by side, somewhere under `root`."""
    folders = [root.resolve().name, *files[0].parent.relative_to(root).parts]
    known = [name for name in map(bundled_class, folders) if name]
    has_stems = _is_multitrack(files, folders)
    listed = []
    for file in files:
        recording = annotation_of(file)
        if has_stems:
            name = suggested_class(file.stem) or "_".join(words_of(file.stem)) or file.stem
        else:
            name = known[-1] if known else class_name(folders[min(1, len(folders) - 1)])
        if is_drums(file.stem) if has_stems else name.lower() in UNPITCHED:
            recording = recording._replace(instruments=())
        elif not is_mix(file):
            recording = recording._replace(instruments=(name,))
            if has_stems and not suggested_class(file.stem):
                report(f"{file}: its name is no known instrument's, so it is taken for a new class, {name}")
        listed.append(Listed(recording, str(file.parent if has_stems else file)))
    return listed


def _to_learn_from(published: list[Annotated], report: Report) -> list[Listed]:
    """A song with notes serves as a mix, and any other by its stems."""
    listed = []
    left_out = 0
    for song in published:
        if song.notes or not song.stems:
            listed.append(Listed(song, str(song.audio)))
            continue
        usable = [stem for stem in song.stems if stem.instrument not in ("", DRUM_KIT)]
        listed += [Listed(Annotated(path, instruments=(name,)), str(song.audio)) for path, name in usable]
        left_out += len(song.stems) - len(usable)
    if left_out:
        report(f"left out {left_out} stems of drums, or of no one instrument")
    if clips := sum(not song.stems for song in published):
        report(f"{clips} clips name only some instruments; all the notes of one that names one are taken for its")
    return listed


def list_recordings(source: PathLike, report: Report) -> list[Listed]:
    """To train on: what `list_annotated` lists, and also recordings whose folder or name tells their instrument.

    The stems of a mix that has notes are left out, and so is a mix without notes beside its stems.
    """
    root = Path(source)
    if not root.exists():
        raise FileNotFoundError(f"{root}: no such file or folder")
    if is_indexed(root) or not root.is_dir():
        return [Listed(recording, str(recording.audio)) for recording in list_annotated(root)]
    published, files = _published_and_other(root)
    annotated_songs = {file.parent for file in files if is_mix(file) and annotation_of(file).notes}
    by_folder: dict[Path, list[Path]] = {}
    for file in files:
        if is_mix(file) or annotated_songs.isdisjoint([file.parent, file.parent.parent]):
            by_folder.setdefault(file.parent, []).append(file)
    listed = _to_learn_from(published, report)
    for together in by_folder.values():
        found = _list_folder(root, together, report)
        listed += [
            item for item in found if len(found) == 1 or item.recording.notes or not is_mix(item.recording.audio)
        ]
    if not listed:
        raise ValueError(f"{root}: no recordings found")
    return listed
