"""The faults of the notes that a recogniser is given, by a note finder or by a loosely aligned score."""

import numpy as np

from torchtimbre.mixing.performance import Table, joined
from torchtimbre.mixing.surroundings import PITCH_HOP

FALSE_PART = -1
_GHOST_INTERVALS = (12, 12, 12, 19, 19, 24, -12, -12, 7, 1, -1, 2, -2)


def _rows(notes: Table, keep: np.ndarray) -> Table:
    return {name: column[keep] for name, column in notes.items()}


def _is_doubled(notes: Table, others: Table) -> np.ndarray:
    """`(notes, others)`: whether the two share a pitch while both sound."""
    same = np.abs(notes["pitch"][:, None] - others["pitch"]) < 0.6
    return same & (notes["onset"][:, None] < others["offset"]) & (notes["offset"][:, None] > others["onset"])


def _ghosts(rng: np.random.Generator, notes: Table, share: float, false_label: int) -> Table:
    ghosts = _rows(notes, rng.random(len(notes["onset"])) < share)
    count, length = len(ghosts["onset"]), ghosts["offset"] - ghosts["onset"]
    ghosts["onset"] = ghosts["onset"] + length * rng.random(count) * (rng.random(count) < 0.3)
    ghosts["offset"] = ghosts["onset"] + (length * rng.uniform(0.2, 1, count)).clip(0.05)
    ghosts["pitch"] = (ghosts["pitch"] + rng.choice(_GHOST_INTERVALS, count)).clip(21, 108)
    ghosts |= {"label": np.full(count, false_label), "part": np.full(count, FALSE_PART)}
    return _rows(ghosts, _is_doubled(ghosts, notes).sum(1) == 0)


def as_found(rng: np.random.Generator, notes: Table, false: float, missing: float, false_label: int) -> Table:
    """Some notes are lost, unisons are one note, long notes break in two, and partials pass for notes."""
    ghosts = _ghosts(rng, notes, 2 * false * rng.random(), false_label)
    notes = _rows(notes, rng.permutation(len(notes["onset"])))
    is_unison = np.tril(_is_doubled(notes, notes) & (np.abs(notes["onset"][:, None] - notes["onset"]) < 0.05), -1)
    notes = _rows(notes, ~is_unison.any(1) & (rng.random(len(is_unison)) > 2 * missing * rng.random()))
    length = notes["offset"] - notes["onset"]
    breaks, cut = (length > 0.4) & (rng.random(len(length)) < 0.1), notes["onset"] + length * rng.uniform(0.3, 0.7)
    rests = _rows(notes | {"onset": cut}, breaks)
    notes["offset"] = np.where(breaks, cut, notes["onset"] + length * rng.uniform(0.75, 1.1, len(length)))
    return joined([notes, rests, ghosts])


def false_notes(rng: np.random.Generator, pitch: np.ndarray, rate: int, false_label: int) -> Table:
    """Notes on whatever has a pitch in a backdrop, such as the vowels of speech."""
    step, voiced = PITCH_HOP / rate, np.isfinite(pitch)
    starts = np.flatnonzero(voiced & (~np.roll(voiced, 2) | (rng.random(len(pitch)) < 0.03)))
    starts = starts[np.diff(starts, prepend=-99) > 6]
    frames = rng.integers(4, 16, len(starts))
    return {
        "onset": starts * step,
        "offset": (starts + frames) * step,
        "pitch": np.array([np.nanmedian(pitch[start : start + count]) for start, count in zip(starts, frames)]),
        "label": np.full(len(starts), false_label),
        "part": np.full(len(starts), FALSE_PART),
    }


def mistimed(rng: np.random.Generator, notes: Table, seconds: float) -> Table:
    """Times that are off by about `seconds`, and pitches that are mostly the nominal ones."""
    count, error = len(notes["onset"]), seconds * rng.choice([0.5, 0.5, 1, 1, 2.2])
    onset = notes["onset"] + rng.normal(0, error / 2) + rng.normal(0, error, count)
    offset = (notes["offset"] + rng.normal(0, 2 * error, count)).clip(onset + 0.04)
    return notes | {"onset": onset, "offset": offset, "pitch": notes["pitch"] + rng.normal(0, 0.1, count)}
