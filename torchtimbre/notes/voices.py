"""Linking notes into voices by pitch continuity and timbre."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from torchtimbre.notes.note import Note

_TOGETHER_SECONDS = 0.1
_OPEN_VOICES = 64
_MEMORY = 0.8
_LONGEST_OVERLAP = 0.3  # seconds, of two notes of one voice
# Costs.
_NEW_VOICE = 6.0
_BUSY = 1e6
_LEAP = 0.15  # for each semitone from the voice's last note
_OUT_OF_REGISTER = 0.12  # for each semitone
_GAP = 2.0  # for each second, up to half of one
_UNLIKE = 3.0


@dataclass
class _Voice:
    number: int
    last: Note
    register: float
    timbre: np.ndarray

    def cost(self, note: Note, likeness: float) -> float:
        last = self.last
        overlap = last.offset - note.onset
        if overlap > 0 and overlap > min(0.5 * min(last.duration, note.duration) + 0.02, _LONGEST_OVERLAP):
            return _BUSY
        leap = _LEAP * abs(note.pitch - last.pitch) + _OUT_OF_REGISTER * abs(note.pitch - self.register)
        return leap + _GAP * min(abs(overlap), 0.5) + _UNLIKE * (1 - likeness)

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


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-9)


class VoiceLinker:
    """Keeps the open voices from one call to the next."""

    def __init__(self) -> None:
        self._voices: list[_Voice] = []
        self._opened = 0

    def _link_chord(self, notes: list[Note], timbres: np.ndarray) -> Iterator[int]:
        voices = sorted(self._voices, key=lambda voice: -voice.last.offset)[:_OPEN_VOICES]
        self._voices = voices.copy()
        their_timbres = np.array([voice.timbre for voice in voices]).reshape(len(voices), timbres.shape[1])
        likeness = (timbres @ _unit(their_timbres).T).tolist()
        costs = [
            [voice.cost(note, alike) for voice, alike in zip(voices, row)] + [_NEW_VOICE] * len(notes)
            for note, row in zip(notes, likeness)
        ]
        for note, timbre, column in zip(notes, timbres, linear_sum_assignment(costs)[1]):
            if column < len(voices):
                voice = voices[column]
                voice.take(note, timbre)
            else:
                voice = _Voice(self._opened, note, note.pitch, timbre)
                self._voices.append(voice)
                self._opened += 1
            yield voice.number

    def link(self, notes: Sequence[Note], timbres: np.ndarray) -> list[int]:
        """A voice number for each of the next notes."""
        timbres = _unit(timbres)
        numbers: dict[int, int] = {}
        for chord in _chords(notes):
            numbers.update(zip(chord, self._link_chord([notes[index] for index in chord], timbres[chord])))
        return [numbers[index] for index in range(len(notes))]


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
    return VoiceLinker().link(notes, timbres)
