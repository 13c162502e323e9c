"""The one interface in front of every recogniser."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchtimbre.notes.note import Note

FALSE_NOTE = -1
PLAYS = 0.5
"""The probability from which an instrument is said to play."""


class Encoding(NamedTuple):
    """What each note of a recording tells on its own. The first axis is the notes, in order of onset."""

    features: Tensor
    """Whatever the classifier that made them needs."""
    loudness: Tensor
    pitch: Tensor
    onset: Tensor
    offset: Tensor

    @classmethod
    def of(cls, features: Tensor, loudness: Tensor, notes: np.ndarray) -> "Encoding":
        """`notes` are rows of onset, offset and pitch."""
        onset, offset, pitch = torch.from_numpy(notes).float().T
        return cls(features, loudness, pitch, onset, offset)


class Query(NamedTuple):
    """The notes of a recording as they sound, in order of onset, and what is known of them. There is at least one."""

    notes: list[Note]
    found: bool
    """They come from a note finder, so some may be false."""
    classes: list[int]
    """Those that may be chosen."""
    named: bool
    """All the `classes` play."""
    examples: Mapping[int, str] = {}
    """The instruments of some of the notes, which are the line-up."""
    corrections: Mapping[int, str] = {}
    """The same, but others may play too."""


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

    def encode(self, recordings: Sequence[Tensor], notes: Sequence[np.ndarray]) -> list[Encoding]:
        """`notes` are rows of onset, offset and pitch, in order of onset."""

    def encode_in_clip(self, audio: Tensor, notes: np.ndarray, wanted: Sequence[int]) -> Encoding:
        """The same for some notes of the last second or two. The others may have started before it."""

    def predict(self, queries: Sequence[Query], encodings: Sequence[Encoding]) -> list[Prediction]: ...
