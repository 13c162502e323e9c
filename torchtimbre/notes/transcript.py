"""The notes of a recording, with what holds for all of them."""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from torchtimbre.notes.note import Note
from torchtimbre.notes.stroke import Stroke

CONCERT_A = 440.0
_CLOSE = 0.15  # the mean probability from which a part's runner-up is worth telling


class Transcript(list[Note]):
    """A list of `Note`s that also tells of the whole recording.

    Args:
        notes: the list's items.
        line_up: the probability that each instrument plays, the likeliest first. It is empty if that was not judged.
        tuning: the frequency of A4, in Hz, at which the notes sound.
        drums: whether drums play, or None if that was not judged. They are not in `line_up`.
        beats: their times in seconds. There are none where no pulse can be told, as for a lone note.
        downbeats: those of the beats that start a bar.
        metre: the time signature, such as "6/8", if a score has told it.
        strokes: the drummer's, in order of time. They are never among the notes.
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
        strokes: Iterable[Stroke] = (),
    ) -> None:
        super().__init__(notes)
        self.line_up = dict(line_up or {})
        self.tuning = tuning
        self.drums = drums
        self.beats = list(beats)
        self.downbeats = list(downbeats)
        self.metre = metre
        self.strokes = list(strokes)

    @property
    def runners_up(self) -> dict[str, tuple[str, float]]:
        """For each instrument whose notes might well be another's: that one, and its mean probability over them."""
        return runners_up(self)


def runners_up(notes: Iterable[Note]) -> dict[str, tuple[str, float]]:
    counts = Counter[str]()
    totals = defaultdict[str, Counter](Counter)
    for note in notes:
        if note.instrument:
            counts[note.instrument] += 1
            totals[note.instrument].update(dict(note.alternatives))
    nearest = {name: others.most_common(1)[0] for name, others in totals.items() if others}
    means = {name: (other, round(total / counts[name], 2)) for name, (other, total) in nearest.items()}
    return {name: (other, mean) for name, (other, mean) in means.items() if mean >= _CLOSE}


def tuning_phasor(pitch: np.ndarray | float, weight: np.ndarray | float) -> complex:
    """The notes' votes for a tuning. Those of more notes can be added to it."""
    return complex(np.sum(weight * np.exp(2j * np.pi * pitch)))


def tuning_of_phasor(phasor: complex) -> float:
    return cmath.phase(phasor) / (2 * math.pi)


def tuning_of(pitch: np.ndarray, weight: np.ndarray) -> float:
    """The semitones, from -0.5 to 0.5, by which most of these pitches lie above the keys of A = 440 Hz."""
    return tuning_of_phasor(tuning_phasor(pitch, weight))


def tuning_hz(semitones: float) -> float:
    return round(CONCERT_A * 2 ** (semitones / 12), 1)
