"""The `Note` type."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Note:
    """One note. Its `velocity`, `bends` and `alternatives` play no part in comparing notes.

    Args:
        onset: in seconds.
        offset: in seconds.
        pitch: a MIDI number (C4 = 60), which may be fractional.
        instrument: its name, if it is known.
        confidence: the probability that `instrument` is right.
        voice: notes that share one form a line.
        velocity: as in MIDI, from 1 to 127.
        bends: the pitch curve: semitones from `pitch`, at even steps from the onset to the offset.
        alternatives: the next likeliest instruments, with their probabilities.
    """

    onset: float
    offset: float
    pitch: float
    instrument: str | None = None
    confidence: float | None = None
    voice: int | None = field(default=None, kw_only=True)
    velocity: int | None = field(default=None, kw_only=True, compare=False)
    bends: tuple[float, ...] = field(default=(), kw_only=True, compare=False, repr=False)
    alternatives: tuple[tuple[str, float], ...] = field(default=(), kw_only=True, compare=False, repr=False)

    def __post_init__(self) -> None:
        if not 0 <= self.onset < math.inf:
            raise ValueError(f"onset must be a time of at least 0 s, got {self.onset}")
        if not self.onset <= self.offset < math.inf:
            raise ValueError(f"offset must be a time after the onset, {self.onset}, got {self.offset}")
        if not 0 <= self.pitch <= 127:
            raise ValueError(f"pitch must be a MIDI number from 0 to 127, got {self.pitch}")
        if self.velocity is not None and not 1 <= self.velocity <= 127:
            raise ValueError(f"velocity must be from 1 to 127, got {self.velocity}")

    @property
    def duration(self) -> float:
        return self.offset - self.onset


def note_array(notes: Iterable[Note]) -> np.ndarray:
    """`(notes, 3)`: onset, offset and pitch."""
    return np.array([(note.onset, note.offset, note.pitch) for note in notes], float).reshape(-1, 3)
