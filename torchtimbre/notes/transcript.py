"""The notes of a recording, with what holds for all of them."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from torchtimbre.notes.note import Note

CONCERT_A = 440.0


class Transcript(list[Note]):
    """A list of `Note`s that also tells of the whole recording.

    Args:
        notes: the list's items.
        line_up: the probability that each instrument plays, the likeliest first. It is empty if that was not judged.
        tuning: the frequency of A4, in Hz, at which the notes sound.
        drums: whether drums play, or None if that was not judged. They get no notes, and are not in `line_up`.
        beats: their times in seconds. There are none where no pulse can be told, as for a lone note.
        downbeats: those of the beats that start a bar.
        metre: the time signature, such as "6/8", if a score has told it.
    """

    def __init__(
        self,
        notes: Iterable[Note] = (),
        line_up: Mapping[str, float] | None = None,
        tuning: float = CONCERT_A,
        drums: bool | None = None,
        beats: Iterable[float] = (),
        downbeats: Iterable[float] = (),
        metre: str | None = None,
    ) -> None:
        super().__init__(notes)
        self.line_up = dict(line_up or {})
        self.tuning = tuning
        self.drums = drums
        self.beats = list(beats)
        self.downbeats = list(downbeats)
        self.metre = metre


def tuning_of(pitch: np.ndarray, weight: np.ndarray) -> float:
    """The semitones, from -0.5 to 0.5, by which most of these pitches lie above the keys of A = 440 Hz."""
    return float(np.angle((weight * np.exp(2j * np.pi * pitch)).sum()) / (2 * math.pi))


def tuning_hz(semitones: float) -> float:
    return round(CONCERT_A * 2 ** (semitones / 12), 1)
