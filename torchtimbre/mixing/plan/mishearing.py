"""The faults of the notes that a recogniser is given, by a note finder or by a loosely aligned score."""

import numpy as np

from torchtimbre.mixing.note_columns import FALSE_PART, Table, joined, rows_of
from torchtimbre.mixing.plan.surroundings import PITCH_HOP

_GHOST_INTERVALS = (12, 12, 12, 19, 19, 24, -12, -12, 7, 1, -1, 2, -2)
_SAME_PITCH = 0.6  # semitones
_SAME_ONSET = 0.05
_BREAKABLE_SECONDS = 0.4
_BROKEN = 0.1  # share of the long notes
_HUM_HARMONICS = (1, 1, 2, 2, 2, 3, 3, 3, 4, 5, 6, 7, 9, 11, 13)
_BLIP_SECONDS = (0.05, 0.8)


def _is_doubled(notes: Table, others: Table) -> np.ndarray:
    """`(notes, others)`: whether the two share a pitch while both sound."""
    same = np.abs(notes["pitch"][:, None] - others["pitch"]) < _SAME_PITCH
    return same & (notes["onset"][:, None] < others["offset"]) & (notes["offset"][:, None] > others["onset"])


def _ghosts(rng: np.random.Generator, notes: Table, share: float, false_label: int) -> Table:
    """False notes on the partials and neighbours of true ones."""
    ghosts = rows_of(notes, rng.random(len(notes["onset"])) < share)
    count = len(ghosts["onset"])
    length = ghosts["offset"] - ghosts["onset"]
    is_late = rng.random(count) < 0.3
    ghosts["onset"] = ghosts["onset"] + length * rng.random(count) * is_late
    ghosts["offset"] = ghosts["onset"] + (length * rng.uniform(0.2, 1, count)).clip(0.05)
    ghosts["pitch"] = (ghosts["pitch"] + rng.choice(_GHOST_INTERVALS, count)).clip(21, 108)
    ghosts["label"] = np.full(count, false_label)
    ghosts["part"] = np.full(count, FALSE_PART)
    return rows_of(ghosts, _is_doubled(ghosts, notes).sum(1) == 0)


def with_notes_missing(rng: np.random.Generator, notes: Table, share: float) -> Table:
    """About `share` of the notes are lost, but never the only one."""
    count = len(notes["onset"])
    return rows_of(notes, (rng.random(count) > 2 * share * rng.random()) | (count == 1))


def as_found(rng: np.random.Generator, notes: Table, false: float, missing: float, false_label: int) -> Table:
    """Some notes are lost, unisons are one note, long notes break in two, and partials pass for notes."""
    ghosts = _ghosts(rng, notes, 2 * false * rng.random(), false_label)
    notes = rows_of(notes, rng.permutation(len(notes["onset"])))
    start_together = np.abs(notes["onset"][:, None] - notes["onset"]) < _SAME_ONSET
    is_hidden = np.tril(_is_doubled(notes, notes) & start_together, -1).any(1)
    notes = with_notes_missing(rng, rows_of(notes, ~is_hidden), missing)

    length = notes["offset"] - notes["onset"]
    breaks = (length > _BREAKABLE_SECONDS) & (rng.random(len(length)) < _BROKEN)
    cut = notes["onset"] + length * rng.uniform(0.3, 0.7)
    second_halves = rows_of(notes | {"onset": cut}, breaks)
    notes["offset"] = np.where(breaks, cut, notes["onset"] + length * rng.uniform(0.75, 1.1, len(length)))
    return joined([notes, second_halves, ghosts])


def false_notes(rng: np.random.Generator, pitch: np.ndarray, rate: int, false_label: int) -> Table:
    """Notes on whatever has a pitch in a backdrop, such as the vowels of speech."""
    step = PITCH_HOP / rate
    voiced = np.isfinite(pitch)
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


def hum_notes(rng: np.random.Generator, mains_hz: float, seconds: float, false_label: int) -> Table:
    """Hum is there from the first sample, which a finder can take for an attack: of a blip, or of a drone."""
    hz = mains_hz * np.unique(rng.choice(_HUM_HARMONICS, rng.integers(1, 4)))
    return {
        "onset": np.zeros(len(hz)),
        "offset": np.where(rng.random(len(hz)) < 0.5, rng.uniform(*_BLIP_SECONDS, len(hz)), seconds),
        "pitch": 69 + 12 * np.log2(hz / 440),
        "label": np.full(len(hz), false_label),
        "part": np.full(len(hz), FALSE_PART),
    }


def mistimed(rng: np.random.Generator, notes: Table, seconds: float) -> Table:
    """Times that are off by about `seconds`, and pitches that are mostly the nominal ones."""
    count = len(notes["onset"])
    error = seconds * rng.choice([0.5, 0.5, 1, 1, 2.2])
    onset = notes["onset"] + rng.normal(0, error / 2) + rng.normal(0, error, count)
    offset = (notes["offset"] + rng.normal(0, 2 * error, count)).clip(onset + 0.04)
    return notes | {"onset": onset, "offset": offset, "pitch": notes["pitch"] + rng.normal(0, 0.1, count)}
