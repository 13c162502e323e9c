"""Linking notes into voices by pitch continuity and timbre."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from torchtimbre.notes.note import Note

_TOGETHER_SECONDS = 0.1
_OPEN_VOICES = 64
_NEW_VOICE = 6.0
_MEMORY = 0.8


@dataclass
class _Voice:
    number: int
    last: Note
    register: float
    timbre: np.ndarray

    def cost(self, note: Note, timbre: np.ndarray) -> float:
        overlap = self.last.offset - note.onset
        if overlap > min(0.5 * min(self.last.duration, note.duration) + 0.02, 0.3):
            return 1e6
        leap = 0.15 * abs(note.pitch - self.last.pitch) + 0.12 * abs(note.pitch - self.register)
        likeness = self.timbre @ timbre / max(float(np.linalg.norm(self.timbre)), 1e-9)
        return leap + min(2 * abs(overlap), 1.0) + 3 * (1 - likeness)

    def take(self, note: Note, timbre: np.ndarray) -> None:
        self.last = note
        self.register = _MEMORY * self.register + (1 - _MEMORY) * note.pitch
        self.timbre = _MEMORY * self.timbre + (1 - _MEMORY) * timbre


def _chords(notes: Sequence[Note]) -> Iterator[list[int]]:
    """Notes that start together, in order of time."""
    chord: list[int] = []
    for index in sorted(range(len(notes)), key=lambda index: (notes[index].onset, notes[index].pitch)):
        if chord and notes[index].onset > notes[chord[0]].onset + min(_TOGETHER_SECONDS, notes[chord[0]].duration / 2):
            yield chord
            chord = []
        chord.append(index)
    if chord:
        yield chord


def link_voices(notes: Sequence[Note], timbres: np.ndarray | None = None) -> list[int]:
    """Link notes into lines.

    Notes that start together share out the free voices at the least total cost, or else open new ones.

    Args:
        notes: in any order.
        timbres: `(notes, features)`, compared by their cosines. Without them, only pitch and time count.

    Returns:
        A voice number for each note.
    """
    timbres = np.ones((len(notes), 1)) if timbres is None else np.asarray(timbres)
    if timbres.ndim != 2 or len(timbres) != len(notes):
        raise ValueError(f"timbres must have shape ({len(notes)}, features), got {timbres.shape}")
    timbres = timbres / np.linalg.norm(timbres, axis=1, keepdims=True).clip(1e-9)
    numbers, opened = [0] * len(notes), 0
    voices: list[_Voice] = []
    for chord in _chords(notes):
        voices = sorted(voices, key=lambda voice: -voice.last.offset)[:_OPEN_VOICES]
        costs = [[voice.cost(notes[i], timbres[i]) for voice in voices] + [_NEW_VOICE] * len(chord) for i in chord]
        known = len(voices)
        for index, column in zip(chord, linear_sum_assignment(costs)[1]):
            if column >= known:
                voices.append(_Voice(opened, notes[index], notes[index].pitch, timbres[index]))
                column, opened = -1, opened + 1
            voices[column].take(notes[index], timbres[index])
            numbers[index] = voices[column].number
    return numbers
