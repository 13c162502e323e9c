"""A score: notes at their written times, which no performance keeps to."""

from typing import NamedTuple

import numpy as np

from torchtimbre.notes.note import Note


class Score(NamedTuple):
    """Times are seconds at the written tempo. Each note's `voice` is its part's number."""

    notes: list[Note]
    beats: np.ndarray
    downbeats: np.ndarray
    metre: str | None = None
    """The time signature of most of it."""
