"""A score's beats, from its bars."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from torchtimbre.notes.timing.beat_grid import Metre

_SLACK = 1e-6
_MOST_BEATS_IN_A_BAR = 1000


class Span(NamedTuple):
    """A bar, in quarters."""

    start: float
    length: float
    metre: Metre

    @property
    def lacking(self) -> float:
        return self.metre.beats * self.metre.quarters_per_beat - self.length


def _joined(bars: list[Span]) -> list[Span]:
    """A repeat sign or a double bar may split a bar in two."""
    whole: list[Span] = []
    for bar in bars:
        is_rest_of_bar = len(whole) > 0 and bar.length > 0 and abs(whole[-1].lacking - bar.length) < _SLACK
        if is_rest_of_bar and bar.lacking > _SLACK:
            whole[-1] = whole[-1]._replace(length=whole[-1].length + bar.length)
        else:
            whole.append(bar)
    return whole


def beats_of_bars(bars: list[Span]) -> tuple[np.ndarray, np.ndarray, str | None]:
    """The beats and the downbeats in quarters, and the commonest metre. A short first bar is an upbeat."""
    beats: list[float] = []
    downbeats = []
    for number, bar in enumerate(_joined(bars)):
        beat = bar.metre.quarters_per_beat
        steps = np.arange(0, min(bar.length - _SLACK, _MOST_BEATS_IN_A_BAR * beat), beat)
        if number == 0 and bar.lacking > _SLACK:
            beats += [time for time in bar.start + bar.length - beat - steps[::-1] if time >= bar.start - _SLACK]
        else:
            beats += list(bar.start + steps)
            downbeats.append(bar.start)
    commonest = Counter(bar.metre for bar in bars if bar.metre.upper <= 16 and bar.metre.lower in (2, 4, 8, 16))
    return np.array(beats), np.array(downbeats), str(commonest.most_common(1)[0][0]) if commonest else None
