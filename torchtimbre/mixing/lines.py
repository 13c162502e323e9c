"""What a passage is made of before anyone plays it."""

from typing import Literal, NamedTuple

import numpy as np

Role = Literal["melody", "bass", "chords"]


class Line(NamedTuple):
    """The notes of one part, `(notes, 3)`: onset, offset and pitch, in order of onset."""

    notes: np.ndarray
    role: Role
    instrument: str | None = None
    """Whom the score names for it."""


class Sketch(NamedTuple):
    """The lines of a passage, the seconds of its beat, and whether a drummer joins in."""

    lines: list[Line]
    beat: float = 0.5
    drums: bool = False
