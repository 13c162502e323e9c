"""What a passage is made of before anyone plays it."""

from typing import Literal, NamedTuple

import numpy as np

Role = Literal["melody", "bass", "chords", "lead", "section"]
"""Only a band has a lead, which is mostly sung, and the lines of a section, such as horns or backing singers."""

# How often one player who is alone takes on a line of each role.
_TAKEN_ON = {"chords": 1.0, "bass": 0.65, "melody": 0.35, "lead": 0.25, "section": 0.0}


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
    strokes: np.ndarray | None = None
    """The drummer's part if it is written out, as notes on General MIDI's drum keys."""


def within(notes: np.ndarray, seconds: float) -> np.ndarray:
    """The notes that sound between 0 and `seconds`, in order of onset."""
    notes = notes[notes[:, 0].argsort(kind="stable")]
    return notes[(notes[:, 1] > 0) & (notes[:, 0] < seconds)]


def for_one_player(rng: np.random.Generator, lines: list[Line]) -> list[Line]:
    """The lines merged into one: at most one of each role, or else all, as when a keyboard plays a chorale."""
    if not lines:
        return []
    by_role = {line.role: line for line in lines}
    taken = [line for role, line in by_role.items() if rng.random() < _TAKEN_ON[role]] or lines
    notes = np.concatenate([line.notes for line in taken])
    instrument = by_role["chords"].instrument if "chords" in by_role else None
    return [Line(notes[notes[:, 0].argsort(kind="stable")], "chords", instrument)]


def polyphony(notes: np.ndarray) -> float:
    """How many notes sound at once, on average, while any does."""
    onset = notes[:, 0]
    offset = notes[:, 1]
    reached = np.maximum.accumulate(offset)
    rests = (onset[1:] - reached[:-1]).clip(0).sum()
    return float((offset - onset).sum() / max(reached[-1] - onset[0] - rests, 1e-3))


def chroma(notes: np.ndarray) -> np.ndarray:
    """A unit vector of how long each of the 12 pitch classes sounds."""
    seconds = np.bincount(notes[:, 2].round().astype(int) % 12, notes[:, 1] - notes[:, 0], 12)
    return seconds / (np.linalg.norm(seconds) + 1e-9)
