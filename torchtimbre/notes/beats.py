"""The beat of some notes, from their onsets."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import correlate

from torchtimbre.notes.note import Note, note_array

TEMPO_RANGE = (10, 1000)
_USUAL_TEMPO, _TEMPO_OCTAVES = 100.0, 0.7  # what listeners expect, and how loosely
_SLOWEST, _FASTEST = 45, 200
_STEP = 0.01
_BLUR_STEPS = 2.0
_STEADINESS = 60.0  # what a change of the beat's length costs, beside a strong onset


def _accents(notes: Sequence[Note]) -> np.ndarray:
    """How strongly notes start in each `_STEP` from the first onset. Long notes count more."""
    onset, offset, _ = note_array(notes).T
    steps = ((onset - onset.min()) / _STEP).round().astype(int)
    accents = gaussian_filter1d(np.bincount(steps, (offset - onset).clip(0.05, 1) ** 0.5), _BLUR_STEPS, mode="constant")
    return accents / accents.max()


def _period(accents: np.ndarray) -> float:
    """In steps: where the onsets repeat, over one, two and four beats."""
    echo = np.pad(correlate(accents, accents, method="fft")[len(accents) - 1 :], (0, round(240 / _SLOWEST / _STEP) + 2))
    tempi = np.arange(_SLOWEST, _FASTEST, 0.25)
    periods = 60 / tempi / _STEP
    repeats = sum(np.interp(beats * periods, np.arange(len(echo)), echo) for beats in (1, 2, 4)) + 1e-6 * echo[0]
    return float(periods[(repeats * np.exp(-0.5 * (np.log2(tempi / _USUAL_TEMPO) / _TEMPO_OCTAVES) ** 2)).argmax()])


def _follow(accents: np.ndarray, period: float) -> np.ndarray:
    """The steps of the beats that best join strong onsets at a steady pace (Ellis 2007)."""
    gaps = np.arange(round(period / 1.5), round(period * 1.5) + 1)
    cost, score, before = _STEADINESS * np.log(gaps / period) ** 2, accents.copy(), np.full(len(accents), -1)
    for step in range(gaps[0], len(accents)):
        reach = score[step - gaps[gaps <= step]] - cost[gaps <= step]
        if reach.max() > 0 or step >= period:
            score[step], before[step] = score[step] + reach.max(), step - gaps[reach.argmax()]
    last = max(len(score) - round(period), 0)
    beats = [last + int(score[last:].argmax())]
    while before[beats[-1]] >= 0:
        beats.append(before[beats[-1]])
    return np.array(beats[::-1])


def beat_times(notes: Sequence[Note], tempo: float | None = None) -> tuple[np.ndarray, float]:
    """Two or more beats, and their tempo. A given `tempo` is strict from the first note; an estimated one may sway."""
    first = min((note.onset for note in notes), default=0.0)
    if tempo is None and len(notes) > 2:
        accents = _accents(notes)
        period = _period(accents)
        if len(beats := first + _follow(accents, period) * _STEP) > 1:
            return beats, round(60 * (len(beats) - 1) / (beats[-1] - beats[0]), 1)
    tempo = tempo or _USUAL_TEMPO
    return first + np.array([0, 60 / tempo]), tempo


def in_beats(times: np.ndarray, beats: np.ndarray) -> np.ndarray:
    """Beyond the first and the last beat, the pace holds."""
    before, after = (times - beats[0]).clip(None, 0), (times - beats[-1]).clip(0)
    return (
        np.interp(times, beats, np.arange(len(beats)))
        + before / (beats[1] - beats[0])
        + after / (beats[-1] - beats[-2])
    )
