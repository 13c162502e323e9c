"""A score: notes at their written times, which no performance keeps to."""

from typing import NamedTuple

import numpy as np

from torchtimbre.limits import MAX_SECONDS
from torchtimbre.notes.note import Note


class Score(NamedTuple):
    """Times are seconds at the written tempo. Each note's `voice` is its part's number."""

    notes: list[Note]
    beats: np.ndarray
    downbeats: np.ndarray
    metre: str | None = None
    """The time signature of most of it."""
    readings: tuple["Score", ...] = ()
    """If it has repeat signs: the score with them all taken, and with none."""


def check_length(seconds: float) -> None:
    if not seconds <= MAX_SECONDS:
        raise ValueError(
            f"it lasts {seconds / 3600:,.0f} hours, which is past the limit of {MAX_SECONDS // 3600} hours"
        )
