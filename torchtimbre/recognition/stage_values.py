"""The values that pass from one stage of the pipeline to the next."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchtimbre.models.base import SAMPLE_RATE
from torchtimbre.notes.note import Note
from torchtimbre.notes.score import Score
from torchtimbre.notes.stroke import Stroke


class Job(NamedTuple):
    """A recording as peak-normalised samples at the models' rate, and what the user knows of it."""

    audio: Tensor
    notes: list[Note] | None = None
    instruments: str | Iterable[str] | None = None
    examples: list[Note] | None = None
    name: str = ""
    """For warnings, where there are several recordings."""
    score: Score | None = None
    corrections: list[Note] | None = None
    exclude: Sequence[str] = ()
    """Classes that may not be chosen."""
    rename: Mapping[str, str] = {}

    @property
    def needs_notes(self) -> bool:
        return self.notes is None and self.score is None

    @property
    def seconds(self) -> float:
        return len(self.audio) / SAMPLE_RATE


@dataclass(frozen=True, kw_only=True)
class HeardNote(Note):
    """A note, with what only the pipeline needs to know of it. `pitch` stays as the user will get it back."""

    sounding_pitch: float
    """Where it is in the audio, with the tuning and any transposition."""
    row: int | None = None
    """Its place among the notes that the user gave."""
    example_of: str | None = None
    corrected_to: str | None = None
    only_names: bool = False
    """It was not heard or given, and serves only to name others."""
    part: int | None = None
    """Its part's number in the score."""
    written_for: str | None = None
    """The instrument that the score names for that part."""
    embedding: np.ndarray | None = field(default=None, compare=False, repr=False)
    """Alike for the notes of one player."""

    @classmethod
    def given(cls, note: Note, row: int | None = None) -> "HeardNote":
        """Until it is checked, it is taken to sound as it is written."""
        return cls(note.onset, note.offset, note.pitch, note.instrument, sounding_pitch=note.pitch, row=row)

    def with_(self, **changes: Any) -> "HeardNote":
        """As `dataclasses.replace`, in a tenth of the time, which every stage spends on every note."""
        note = object.__new__(HeardNote)
        note.__dict__.update(self.__dict__, **changes)
        return note

    def as_sounding(self) -> Note:
        return Note(self.onset, self.offset, self.sounding_pitch)

    def as_result(self) -> Note:
        return Note(
            self.onset,
            self.offset,
            self.pitch,
            self.instrument or self.written_for,
            self.confidence,
            voice=self.part if self.voice is None else self.voice,
            velocity=self.velocity,
            bends=self.bends,
            alternatives=self.alternatives,
        )


class HeardNotes(NamedTuple):
    """What a note finder makes of a recording. `tuning` is in semitones."""

    notes: list[HeardNote]
    tuning: float


@dataclass(frozen=True, eq=False)
class Recording:
    """A job, and all that the stages so far have found out. Its notes are in order of onset."""

    job: Job
    notes: list[HeardNote] = field(default_factory=list)
    tuning: float = 0.0
    line_up: Mapping[str, float] = field(default_factory=dict)
    strokes: Sequence[Stroke] | None = None
    """None if they were not looked for."""
    beats: Sequence[float] = ()
    downbeats: Sequence[float] = ()
    metre: str | None = None
