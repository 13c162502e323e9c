"""The grid of beats and bars on which notes are written: the one that they came with, or one from their accents."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from torchtimbre.notes.note import Note, note_array
from torchtimbre.notes.timing.accents import FRAME_SECONDS, note_accents
from torchtimbre.notes.timing.pulse import PERIODS, find_bars, follow_beats, snapped

TEMPO_RANGE = (10, 1000)
METRES = {4: 0.0, 3: 0.15, 2: 0.8}
"""Beats to the bar, and what a bar of each costs: music in four is the commonest, and also fits in two."""

_USUAL_TEMPO = 100.0  # what listeners expect...
_TEMPO_OCTAVES = 0.7  # ...and how loosely
_ONSET_GAIN = 4.0  # of a beat on the strongest onset around
_EMPTY_BEAT = 1.0  # what one with none costs
_OFF_TEMPO = 6.0  # what a period other than the main one costs, for its squared logarithm
_LOCAL_FRAMES = 150
_FIRST_NOTE_WEIGHT = 3.0  # most music starts on a downbeat
_MOST_BEATS = 500_000
_ON_A_THIRD = 0.06  # beats
_LILTING = 0.2  # share of the beats that are long-short, from which thirds are 6/8 and not triplets
_FASTEST_COMPOUND_BEAT = 0.42  # seconds; faster ones are its eighths


class Metre(NamedTuple):
    """A time signature."""

    upper: int
    lower: int

    @classmethod
    def parse(cls, text: str) -> "Metre":
        match = re.fullmatch(r"\s*([1-9]|1[0-6])\s*/\s*(2|4|8|16)\s*", str(text))
        if not match:
            raise ValueError(f"metre must be a time signature such as 3/4 or 6/8, got {text!r}")
        return cls(int(match[1]), int(match[2]))

    def __str__(self) -> str:
        return f"{self.upper}/{self.lower}"

    @property
    def units_per_beat(self) -> int:
        """3 in a compound metre, such as 6/8."""
        return 3 if self.upper in (6, 9, 12) and self.lower >= 8 else 1

    @property
    def beats(self) -> int:
        return self.upper // self.units_per_beat

    @property
    def quarters_per_beat(self) -> float:
        return 4 / self.lower * self.units_per_beat

    def with_beats(self, beats: int) -> "Metre":
        return Metre(beats * self.units_per_beat, self.lower)


class Grid(NamedTuple):
    """Two or more `beats` in seconds that span the notes, and the indices of those that start `bars`."""

    beats: np.ndarray
    bars: np.ndarray
    metre: Metre

    @property
    def tempo(self) -> float:
        return round(60 * (len(self.beats) - 1) / (self.beats[-1] - self.beats[0]), 1)

    def position(self, times: np.ndarray) -> np.ndarray:
        """In beats from the first. Beyond the first and the last, the pace holds."""
        beats = self.beats
        before = (times - beats[0]).clip(None, 0) / (beats[1] - beats[0])
        after = (times - beats[-1]).clip(0) / (beats[-1] - beats[-2])
        return np.interp(times, beats, np.arange(len(beats))) + before + after


def _main_period(strength: np.ndarray) -> float:
    """In frames: where the onsets repeat, over one, two and four beats."""
    lags = range(4 * PERIODS[-1] + 2)
    echo = np.array([strength[lag:] @ strength[: max(len(strength) - lag, 0)] for lag in lags])
    periods = np.arange(PERIODS[0], PERIODS[-1], 0.05)
    repeats = sum(np.interp(beats * periods, lags, echo) for beats in (1, 2, 4)) + 1e-6 * echo[0]
    expected = np.exp(-0.5 * (np.log2(60 / (periods * FRAME_SECONDS) / _USUAL_TEMPO) / _TEMPO_OCTAVES) ** 2)
    return float(periods[(repeats * expected).argmax()])


def _beats_of_onsets(table: np.ndarray) -> np.ndarray:
    start = table[:, 0].min()
    shifted = table - [start, start, 0]
    accents = note_accents(shifted, int(shifted[:, 0].max() / FRAME_SECONDS) + 3)
    strength = gaussian_filter1d(np.expm1(accents[:6]).sum(0) ** 0.7, 0.7, mode="constant")
    strength /= maximum_filter1d(strength, _LOCAL_FRAMES) + 1e-6
    period_cost = _OFF_TEMPO * np.log(PERIODS / _main_period(strength)) ** 2
    return snapped(start + follow_beats(_ONSET_GAIN * strength - _EMPTY_BEAT, period_cost), table[:, 0])


def _spanning(beats: np.ndarray, first: float, last: float) -> np.ndarray:
    """The beats from the one that holds `first` to the one after `last`, with the pace held where they end."""
    opening = beats[1] - beats[0]
    closing = beats[-1] - beats[-2]
    earlier = beats[0] - opening * np.arange(np.ceil((beats[0] - first) / opening), 0, -1)
    later = beats[-1] + closing * np.arange(1, min(np.ceil((last - beats[-1]) / closing) + 2, _MOST_BEATS))
    beats = np.concatenate([earlier, beats, later])
    early = 0.1 * np.append(np.diff(beats), closing)  # a note so much before a beat is on it
    start = max(int(np.searchsorted(beats - early, first, "right")) - 1, 0)
    return beats[start : max(int(beats.searchsorted(last)) + 1, start + 2)]


def _beat_weights(notes: Sequence[Note], grid: Grid) -> np.ndarray:
    """The logit that each beat starts a bar: long, low and loud notes do."""
    onset, offset, pitch = note_array(notes).T
    position = grid.position(onset)
    beat = position.round().astype(int).clip(0, len(grid.beats) - 1)
    loudness = np.array([note.velocity or 80 for note in notes]) / 80
    low = 1 + ((np.median(pitch) - pitch) / 12).clip(0, 1)
    weight = (grid.position(offset) - position).clip(0.1, 4) * low * loudness * (np.abs(position - beat) < 0.15)
    accent = np.log1p(np.bincount(beat, weight, len(grid.beats)))
    played = accent[: beat.max() + 1]
    logits = 2 * (accent - played.mean()) / (played.std() + 0.05) - 1
    logits[beat.max() + 1 :] = -1
    logits[0] += _FIRST_NOTE_WEIGHT * (abs(position.min()) < 0.15)
    return logits


def _thirds(position: np.ndarray) -> tuple[bool, bool]:
    """Whether beats mostly divide in three, and whether many of them do so as long-short."""
    beat = np.floor(position + _ON_A_THIRD)
    within = position - beat
    first, second, half = (np.unique(beat[np.abs(within - x) < _ON_A_THIRD]) for x in (1 / 3, 2 / 3, 1 / 2))
    is_ternary = len(second) > 4 * len(half) + 1
    return is_ternary, is_ternary and len(np.setdiff1d(second, first)) >= _LILTING * len(np.unique(beat))


def _known_bars(notes: Sequence[Note], beats: np.ndarray) -> np.ndarray:
    downbeats = np.array(getattr(notes, "downbeats", ()), float)
    nearest = np.interp(downbeats, beats, np.arange(len(beats))).round().astype(int)
    return np.unique(nearest[np.abs(beats[nearest] - downbeats) < 0.01])


def _continued(bars: np.ndarray, metre: Metre, count: int) -> np.ndarray:
    """Bars of the metre before the first and after the last."""
    earlier = np.arange(bars[0] % metre.beats, bars[0], metre.beats)
    return np.concatenate([earlier, bars[:-1], np.arange(bars[-1], count, metre.beats)]).astype(int)


def grid_of(notes: Sequence[Note], tempo: float | None = None, metre: str | None = None) -> Grid:
    """A given `tempo` is strict from the first note, and a given `metre` strict too. Otherwise both may change."""
    strokes = [Note(stroke.time, stroke.time, 0) for stroke in getattr(notes, "strokes", ())]
    table = note_array(notes or strokes or [Note(0, 0, 60)])
    first = min([table[:, 0].min(), *(stroke.onset for stroke in strokes)])
    last = max([table[:, 1].max(), *(stroke.onset for stroke in strokes)])
    beats = np.unique(np.array([] if tempo else getattr(notes, "beats", ()), float))
    has_beats = len(beats) > 1
    if not has_beats and not tempo and len(np.unique(table[:, 0])) > 2:
        beats = _beats_of_onsets(table)
    if len(beats) < 2:
        beats = first + np.array([0, 60 / (tempo or _USUAL_TEMPO)])
    grid = Grid(_spanning(beats, first, last), np.zeros(1, int), Metre(4, 4))
    if not notes:
        signature = Metre.parse(metre or "4/4")
        known = _known_bars(notes, grid.beats)[:1] if has_beats else grid.bars
        return Grid(grid.beats, _continued(known if len(known) else grid.bars, signature, len(grid.beats)), signature)
    weights = _beat_weights(notes, grid)
    known = _known_bars(notes, grid.beats) if has_beats else np.zeros(0, int)
    is_ternary, lilts = _thirds(grid.position(table[:, 0]))

    if metre:
        signature = Metre.parse(metre)
        weights[known] += _FIRST_NOTE_WEIGHT
        are_eighths = not (tempo or is_ternary) and np.median(np.diff(grid.beats)) < _FASTEST_COMPOUND_BEAT
        if signature.units_per_beat == 3 and are_eighths and len(thirds := find_bars(weights, {3: 0}, True)) > 1:
            grid = grid._replace(beats=_spanning(grid.beats[thirds], first, last))
            weights = _beat_weights(notes, grid)
        bars = find_bars(weights, {signature.beats: 0}, strict=True)
    else:
        bars = known if len(known) > 1 else find_bars(weights, METRES)
        usual = int(np.bincount(np.diff(bars)).argmax()) if len(bars) > 1 else 4
        written = getattr(notes, "metre", None) if has_beats else None
        signature = Metre.parse(written) if written else Metre(usual, 4)
        # Long-short with a drummer is swing, which is written in four.
        if not written and lilts and usual in (2, 4) and not getattr(notes, "drums", False):
            signature = Metre(6, 8)
            bars = np.union1d(bars, bars[:-1][np.diff(bars) == 4] + 2)
    return Grid(grid.beats, _continued(bars if len(bars) else np.zeros(1, int), signature, len(grid.beats)), signature)
