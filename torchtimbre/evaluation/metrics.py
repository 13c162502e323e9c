"""Counts that add up over recordings, and the figures that follow from them."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchtimbre.instruments import bundled_class, name_key
from torchtimbre.notes.note import Note, note_array
from torchtimbre.notes.stroke import DRUMS, Stroke

MAIN_SHARE = 0.05  # of the notes' time, from which an instrument counts as found
_CALIBRATION_BINS = 10
_FRAME_SECONDS = 0.01
_GAPS_PER_STRETCH = 50
_OFFSET_RATIO = 0.2  # of the true note's length, and at least 50 ms
_STROKE_TOLERANCE = 0.05
_FAINTEST_ENERGY = 1e-10


class Matches(NamedTuple):
    """How many things were found rightly, were found, and are true."""

    right: int = 0
    found: int = 0
    true: int = 0

    @property
    def precision(self) -> float:
        return self.right / max(self.found, 1)

    @property
    def recall(self) -> float:
        return self.right / max(self.true, 1)

    @property
    def f1(self) -> float:
        return 2 * self.right / max(self.found + self.true, 1)

    def figures(self) -> dict[str, float]:
        return {"precision": self.precision, "recall": self.recall, "f1": self.f1}


def total(matches: Sequence[Matches]) -> Matches:
    return Matches(*map(sum, zip(*matches)))


def calibration_error(guesses: Sequence[tuple[float, bool]]) -> float:
    """The mean gap between confidence and accuracy, over ten bins of confidence."""
    confidence, right = np.array(guesses, float).reshape(-1, 2).T
    bins = (confidence * _CALIBRATION_BINS).astype(int).clip(0, _CALIBRATION_BINS - 1)
    return float(np.abs(np.bincount(bins, confidence - right)).sum() / max(len(bins), 1))


@dataclass
class Naming:
    """How notes were named. `confusion` counts (true, named) pairs, and `guesses` has (confidence, is right)."""

    confusion: Counter[tuple[str, str]] = field(default_factory=Counter)
    guesses: list[tuple[float, bool]] = field(default_factory=list)

    def add(self, true: str | None, note: Note) -> None:
        if true is not None:
            self.confusion[true, note.instrument or "none"] += 1
            self.guesses.append((note.confidence or 0.0, note.instrument == true))

    def __add__(self, other: "Naming") -> "Naming":
        return Naming(self.confusion + other.confusion, self.guesses + other.guesses)

    @property
    def recall(self) -> dict[str, float]:
        counts = Counter[str]()
        for (true, _), count in sorted(self.confusion.items()):
            counts[true] += count
        return {name: self.confusion[name, name] / count for name, count in counts.items()}

    @property
    def mean_recall(self) -> float:
        return sum(self.recall.values()) / max(len(self.recall), 1)

    @property
    def accuracy(self) -> float:
        return sum(right for _, right in self.guesses) / max(len(self.guesses), 1)

    @property
    def calibration_error(self) -> float:
        return calibration_error(self.guesses)


def match_notes(
    truth: Sequence[Note], found: Sequence[Note], tolerance: float, with_offsets: bool = False
) -> list[tuple[int, int]]:
    """(true, found) pairs whose onsets lie within `tolerance` seconds and pitches within 50 cents, by mir_eval."""
    import mir_eval

    true_table = note_array(truth)
    found_table = note_array(found)
    # mir_eval compares every note with every other, so it gets the stretches between silences one by one.
    onsets = np.sort(np.concatenate([true_table[:, 0], found_table[:, 0]]))
    edges = onsets[1:][np.diff(onsets) > tolerance + 1e-3][::_GAPS_PER_STRETCH]
    true_stretch = edges.searchsorted(true_table[:, 0], "right")
    found_stretch = edges.searchsorted(found_table[:, 0], "right")
    pairs = []
    for stretch in set(true_stretch) & set(found_stretch):
        true_rows = np.flatnonzero(true_stretch == stretch)
        found_rows = np.flatnonzero(found_stretch == stretch)
        matched = mir_eval.transcription.match_notes(
            true_table[true_rows, :2],
            mir_eval.util.midi_to_hz(true_table[true_rows, 2]),
            found_table[found_rows, :2],
            mir_eval.util.midi_to_hz(found_table[found_rows, 2]),
            onset_tolerance=tolerance,
            offset_ratio=_OFFSET_RATIO if with_offsets else None,
        )
        pairs += [(int(true_rows[first]), int(found_rows[second])) for first, second in matched]
    return pairs


def count_notes(truth: Sequence[Note], found: Sequence[Note], tolerance: float, with_offsets: bool = False) -> Matches:
    return Matches(len(match_notes(truth, found, tolerance, with_offsets)), len(found), len(truth))


def count_named_notes(truth: Sequence[Note], found: Sequence[Note], tolerance: float) -> Matches:
    """A note matches only one of its own instrument, however that is spelled."""
    parts = defaultdict[str, tuple[list[Note], list[Note]]](lambda: ([], []))
    for side, notes in enumerate((truth, found)):
        for note in notes:
            name = note.instrument or ""
            parts[name_key(bundled_class(name) or name)][side].append(note)
    return total([count_notes(true, own, tolerance) for true, own in parts.values()])


def count_strokes(truth: Sequence[Stroke], found: Sequence[Stroke]) -> dict[str, Matches]:
    """For each drum, within 50 ms."""
    import mir_eval

    counts = {}
    for drum in DRUMS:
        true, own = (np.array([x.time for x in strokes if x.drum == drum]) for strokes in (truth, found))
        counts[drum] = Matches(len(mir_eval.util.match_events(true, own, _STROKE_TOLERANCE)), len(own), len(true))
    return counts


def sdr_db(truth: np.ndarray, estimate: np.ndarray) -> float:
    """The signal-to-distortion ratio over a whole recording, with no filter or gain allowed. Silence gets 0."""
    signal, distortion = (np.square(x, dtype=float).sum() + _FAINTEST_ENERGY for x in (truth, truth - estimate))
    return float(10 * np.log10(signal / distortion))


def frame_times(seconds: float) -> np.ndarray:
    return np.arange(0, seconds, _FRAME_SECONDS)


def sounding_pitches(notes: Sequence[Note], times: np.ndarray) -> list[np.ndarray]:
    """The distinct MIDI pitches at each time."""
    frames: list[set[float]] = [set() for _ in times]
    for note in notes:
        for frame in frames[times.searchsorted(note.onset) : times.searchsorted(note.offset)]:
            frame.add(note.pitch)
    return [np.array(sorted(frame)) for frame in frames]


def match_frames(truth: list[np.ndarray], found: list[np.ndarray]) -> Matches:
    import mir_eval

    right = mir_eval.multipitch.compute_num_true_positives(truth, found).sum()
    return Matches(int(right), sum(map(len, found)), sum(map(len, truth)))


def time_shares(notes: Sequence[Note]) -> dict[str, float]:
    """Each instrument's share of the notes' time, the largest first."""
    seconds: dict[str, float] = {}
    for note in notes:
        if note.instrument:
            seconds[note.instrument] = seconds.get(note.instrument, 0) + note.duration
    whole = sum(seconds.values()) or 1
    return {name: seconds[name] / whole for name in sorted(seconds, key=lambda name: -seconds[name])}


def covered_seconds(notes: Sequence[Note]) -> float:
    """For how long at least one of the notes sounds."""
    onset, offset, _ = note_array(sorted(notes, key=lambda note: note.onset)).T
    reached = np.maximum.accumulate(offset)
    return float((reached - np.maximum(onset, np.append(0, reached[:-1])[: len(onset)])).clip(0).sum())
