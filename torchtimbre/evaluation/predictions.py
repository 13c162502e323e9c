"""Finding and reading another system's notes for each recording."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torchtimbre.data.recorded.annotated import NOTE_SUFFIXES, Annotated, is_mix
from torchtimbre.evaluation.scoring import as_class
from torchtimbre.instruments import UNPITCHED
from torchtimbre.io.notes.note_files import read_notes
from torchtimbre.notes.transcript import Transcript

_ADDED_TO_NAMES = "_basic_pitch"


def _names(audio: Path) -> list[str]:
    """What its prediction may be called, the most telling first."""
    folder = audio.resolve().parent.name
    of_folder = [folder, f"{folder}/notes"] if is_mix(audio) else []
    return [f"{folder}/{audio.stem}", f"{folder}-{audio.stem}", *of_folder, audio.stem]


class Predictions:
    """A note file for each recording, at any depth of `folder`. A name that fits two recordings serves neither."""

    def __init__(self, folder: Path, recordings: Sequence[Annotated], classes: Sequence[str]) -> None:
        if not folder.is_dir():
            raise NotADirectoryError(f"{folder}: no such folder of predictions")
        self.folder = folder
        self.classes = classes
        self._uses = Counter(name for recording in recordings for name in set(_names(recording.audio)))
        self._files = defaultdict(list)
        files = (path for path in folder.rglob("[!.]*") if path.suffix.lower() in NOTE_SUFFIXES)
        for path in sorted(files, key=lambda path: (NOTE_SUFFIXES.index(path.suffix.lower()), path)):
            if not any(part.startswith(".") for part in path.relative_to(folder).parts):
                stem = path.stem.removesuffix(_ADDED_TO_NAMES)
                self._files[stem].append(path)
                self._files[f"{path.parent.name}/{stem}"].append(path)

    def file_of(self, recording: Annotated) -> Path | None:
        names = (name for name in _names(recording.audio) if self._uses[name] == 1 and name in self._files)
        return next((self._files[name][0] for name in names), None)

    def read(self, recording: Annotated) -> Transcript:
        """In the names of the `classes`."""
        path = self.file_of(recording)
        if path is None:
            raise ValueError(f"{recording.audio}: has no note file in {self.folder}")
        notes = read_notes(path)
        pitched = (note for note in notes if (note.instrument or "").lower() not in UNPITCHED)
        named = (replace(x, instrument=x.instrument and as_class(x.instrument, self.classes)) for x in pitched)
        line_up = {as_class(name, self.classes): plays for name, plays in getattr(notes, "line_up", {}).items()}
        return Transcript(named, line_up, strokes=getattr(notes, "strokes", ()))
