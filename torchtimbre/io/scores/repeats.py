"""The order in which a score's bars are played."""

from collections.abc import Sequence
from itertools import groupby

from torchtimbre.io.scores.musicxml_bars import Bar

_MOST_GROWTH = 16  # times the written bars


def with_repeats(bars: Sequence[Bar]) -> list[int]:
    order: list[int] = []
    first = 0
    turn = 1
    place = 0
    while place < len(bars) and len(order) < _MOST_GROWTH * len(bars):
        bar = bars[place]
        if bar.starts_repeat and place != first:
            first = place
            turn = 1
        is_played = not bar.endings or turn in bar.endings
        if is_played:
            order.append(place)
        place += 1
        if is_played and bar.passes and (turn < bar.passes or bar.endings):
            turn += 1
            place = first
        elif (bar.passes or bar.endings) and not (place < len(bars) and bars[place].endings):
            first = place
            turn = 1
    return order


def without_repeats(bars: Sequence[Bar]) -> list[int]:
    """An ending that leads back is left out."""
    order = []
    for endings, bracket in groupby(range(len(bars)), lambda place: bars[place].endings):
        places = list(bracket)
        if not (endings and any(bars[place].passes for place in places)):
            order += places
    return order
