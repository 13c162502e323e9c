"""From how beat-like each frame is to beats, and from how heavy each beat is to bars."""

from collections.abc import Mapping

import numpy as np

from torchtimbre.notes.timing.accents import FRAME_SECONDS

PERIODS = np.arange(9, 43)
"""Frames from beat to beat: 208 to 45 a minute."""

_STEADINESS = 180.0  # what a change of period costs, for its squared logarithm
_NEW_TEMPO = 14.0  # the most that any change costs
_NEW_BAR = 9.0  # what a bar of the wrong length costs
_SNAP_SECONDS = 0.045
_MOST_UNPLAYED = 4  # beats in a row with no note, which are spaced evenly


def follow_beats(gain: np.ndarray, period_cost: np.ndarray | float = 0.0) -> np.ndarray:
    """The frames of the beats that gain the most, while their period changes little from one to the next."""
    count = len(gain)
    longest = PERIODS[-1]
    change = np.minimum(_STEADINESS * np.log(PERIODS[:, None] / PERIODS) ** 2, _NEW_TEMPO).astype(np.float32)
    # For a beat in each frame, and each period that may come after it: the best score, and the period before it.
    leaving = np.zeros((longest + count, len(PERIODS)), np.float32)
    before = np.zeros((count, len(PERIODS)), np.int8)
    periods = np.arange(len(PERIODS))
    # No beat follows another sooner than the shortest period, so that many frames are settled at once.
    for first in range(0, count, PERIODS[0]):
        frames = np.arange(first, min(first + PERIODS[0], count))
        arriving = leaving[frames[:, None] + longest - PERIODS, periods] + gain[frames, None] - period_cost
        options = arriving[:, None].astype(np.float32) - change  # (frames, period after, period before)
        before[frames] = options.argmax(-1)
        leaving[frames + longest] = options.max(-1)
    last = np.arange(max(count - longest, 0), count)
    endings = np.where(last[:, None] + PERIODS >= count, leaving[last + longest], -np.inf)
    row, period = np.unravel_index(endings.argmax(), endings.shape)
    frame = last[row]
    beats = []
    while frame >= 0:
        beats.append(frame)
        period = before[frame, period]
        frame -= PERIODS[period]
    return FRAME_SECONDS * np.array(beats[::-1])


def snapped(beats: np.ndarray, onsets: np.ndarray) -> np.ndarray:
    """Each beat moved to the middle of the notes that start with it. Frames are too coarse to play along to."""
    onsets = np.sort(onsets)
    first = onsets.searchsorted(beats - _SNAP_SECONDS)
    stop = onsets.searchsorted(beats + _SNAP_SECONDS)
    played = np.flatnonzero(stop > first)
    if not len(played):
        return beats
    middles = (onsets[(first + stop - 1)[played] // 2] + onsets[(first + stop)[played] // 2]) / 2
    index = np.arange(len(beats))
    even = np.interp(index, played, middles)
    gap = np.append(np.inf, np.append(np.diff(played), np.inf))[played.searchsorted(index)]
    is_even = np.isin(index, played) | ((gap <= _MOST_UNPLAYED + 1) & (np.abs(even - beats) < _SNAP_SECONDS))
    return np.where(is_even, even, beats)


def _bars_of(weight: np.ndarray, metre: int, new_bar: float) -> tuple[float, np.ndarray]:
    """Viterbi over the place in the bar. A bar may end early, at a cost."""
    score = [0.0] * metre
    score[0] += weight[0]
    came_from = []
    for heaviness in weight[1:].tolist():
        best = max(range(metre), key=score.__getitem__)
        source = best if score[best] - new_bar > score[-1] else metre - 1
        came_from.append(source)
        score = [score[source] - (new_bar if source != metre - 1 else 0) + heaviness, *score[:-1]]
    place = max(range(metre), key=score.__getitem__)
    places = [place]
    for source in reversed(came_from):
        places.append(places[-1] - 1 if places[-1] else source)
    return score[place], np.flatnonzero(np.array(places[::-1]) == 0)


def find_bars(weight: np.ndarray, metres: Mapping[int, float], strict: bool = False) -> np.ndarray:
    """Which beats start a bar. `weight` is the logit that each does; `metres` have a cost for each bar of theirs."""
    options = (_bars_of(weight - cost, metre, np.inf if strict else _NEW_BAR) for metre, cost in metres.items())
    return max(options, key=lambda option: option[0])[1]
