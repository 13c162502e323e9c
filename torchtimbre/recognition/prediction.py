"""The one interface in front of every recogniser."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from torchtimbre.models.evidence import Evidence
from torchtimbre.notes.note import Note

FALSE_NOTE = -1


class Query(NamedTuple):
    """The notes of a recording as they sound, in order of onset, and what is known of them. There is at least one."""

    notes: list[Note]
    found: bool
    """They come from a note finder, so some may be false."""
    classes: list[int]
    named: bool
    """All the `classes` play."""
    examples: dict[int, str]
    """The instruments of some of the notes."""
    drums: float | None


class Prediction(NamedTuple):
    names: list[str]
    probabilities: np.ndarray
    """`(notes, names)`."""
    choice: np.ndarray
    """Each note's index into `names`, or `FALSE_NOTE`."""
    embeddings: np.ndarray
    """`(notes, features)`, alike for the notes of one player."""
    line_up: dict[str, float]
    """The probability that each instrument plays, where that is judged."""


class Classifier(Protocol):
    """A recogniser, as the pipeline sees it."""

    @property
    def classes(self) -> tuple[str, ...]: ...

    def drums(self, recordings: Sequence[Tensor]) -> Sequence[float | None]:
        """The probability that drums play in each, or None if it cannot tell."""

    def encode(self, recordings: Sequence[Tensor], notes: Sequence[np.ndarray]) -> list[Evidence]:
        """What each note tells on its own. `notes` are rows of onset, offset and pitch, in order of onset."""

    def encode_in_clip(self, audio: Tensor, notes: np.ndarray, wanted: Sequence[int]) -> Evidence:
        """The same for some notes of the last second or two. The others may have started before it."""

    def predict(self, queries: Sequence[Query], evidence: Sequence[Evidence]) -> list[Prediction]: ...
