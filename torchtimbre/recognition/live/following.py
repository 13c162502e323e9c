"""Following notes from one window to the next."""

import math
from dataclasses import dataclass, field

import numpy as np

from torchtimbre.models.base import PitchModel
from torchtimbre.models.keys import LOWEST_PITCH, PITCHES
from torchtimbre.notes.decoding import MAP_STEPS, SAME_PITCH, Found, decode
from torchtimbre.notes.transcript import tuning_of_phasor, tuning_phasor
from torchtimbre.recognition.live.window import STEP_FRAMES, UNSETTLED_FRAMES, WINDOW_FRAMES, Window
from torchtimbre.recognition.stages.finding import SILENCE, quantised_maps

FRESH_FRAMES = UNSETTLED_FRAMES + STEP_FRAMES
"""The last frames of a window, which are heard anew. Those before are only their context."""

_SURE = 127  # in the int8 maps
_EDGE_FRAMES = 8  # at a window's start, where an onset may have been cut off
_CARRIED_ONSET_FRAMES = 3
_SAME_START_FRAMES = 3.5
_TUNING_NOTES = 300  # after which a note's say in the tuning has fallen to 1/e


@dataclass(eq=False)
class LiveNote:
    """A note as it stands. Times are in frames, and `pitch` is the MIDI number at which it sounds."""

    start: float
    stop: float
    pitch: float
    is_final: bool = False
    curve: dict[int, float] = field(default_factory=dict)
    """The pitch that is played in each frame."""
    level: float = -math.inf
    """Of its attack, in dB."""


def _phasor(note: LiveNote) -> complex:
    return tuning_phasor(note.pitch, math.sqrt(min(note.stop - note.start, WINDOW_FRAMES) + 1))


class NoteFollower:
    """Decodes each window as a whole recording is decoded, and tells which of its notes are known already."""

    def __init__(self, model: PitchModel) -> None:
        self.model = model
        self.notes: list[LiveNote] = []
        """All that sound in the window, in order of onset."""
        self._maps = np.full((len(MAP_STEPS), PITCHES, WINDOW_FRAMES), -_SURE, np.int8)
        self._tuning_phasor = 0j

    @property
    def tuning(self) -> float:
        """In semitones, from the latest notes."""
        total = self._tuning_phasor + sum(_phasor(note) for note in self.notes if not note.is_final)
        return tuning_of_phasor(total)

    def _hear(self, window: Window) -> None:
        self._maps = np.roll(self._maps, -STEP_FRAMES, -1)
        if window.audio.abs().max() > SILENCE:
            maps = quantised_maps(window.audio[None, :-1], self.model)[0].cpu().numpy()
            self._maps[..., -FRESH_FRAMES:] = maps[..., -FRESH_FRAMES:]
        else:
            self._maps[..., -FRESH_FRAMES:] = -_SURE

    def _with_onsets(self, carried: list[LiveNote]) -> np.ndarray:
        """The maps, in which notes from before the window start with it."""
        maps = self._maps.copy()
        for note in carried:
            key = min(max(round(note.pitch) - LOWEST_PITCH, 0), PITCHES - 1)
            sounds, starts, detuning, ends = maps[:, key, : _EDGE_FRAMES + _CARRIED_ONSET_FRAMES]
            sounds[:] = _SURE
            starts[:] = -_SURE
            starts[:_CARRIED_ONSET_FRAMES] = _SURE
            detuning[:] = np.clip((note.pitch - LOWEST_PITCH - key) / MAP_STEPS[2], -_SURE, _SURE)
            ends[:] = -_SURE
        return maps

    def _match(self, found: Found, first: int, known: list[LiveNote], carried: list[LiveNote]) -> LiveNote | None:
        """The known note that `found` is, if any."""

        def apart(note: LiveNote) -> float:
            return abs(found.start - (1 if note in carried else note.start - first))

        def is_same(note: LiveNote) -> bool:
            # The mean pitch of a note that glides moves as more of it is heard.
            reach = 2 * SAME_PITCH if note in carried else SAME_PITCH
            return abs(LOWEST_PITCH + found.pitch - note.pitch) < reach and apart(note) < _SAME_START_FRAMES

        return min(filter(is_same, known), key=lambda note: abs(LOWEST_PITCH + found.pitch - note.pitch), default=None)

    def follow(self, window: Window) -> None:
        """Bring `notes` up to date. A note that is no longer heard where it seemed to start is dropped."""
        self._hear(window)
        first = window.first
        unmatched = [note for note in self.notes if note.stop > first]
        carried = [note for note in unmatched if not note.is_final and note.start < first + _EDGE_FRAMES]
        notes = []
        for found in decode(self._with_onsets(carried))[0]:
            heard = LiveNote(max(first + found.start, 0), first + found.stop, LOWEST_PITCH + found.pitch)
            note = self._match(found, first, unmatched, carried)
            if note:
                unmatched.remove(note)
            elif found.start >= _EDGE_FRAMES and heard.stop > 0:
                note = heard
            else:
                continue
            if not note.is_final and note not in carried:
                note.start = heard.start
                note.pitch = heard.pitch
            if not note.is_final:
                note.stop = heard.stop
            notes.append(note)
        notes += [note for note in unmatched if note.is_final or note in carried]
        self.notes = sorted(notes, key=lambda note: (note.start, note.pitch))

    def settle(self, before: float) -> None:
        """Make final the notes that end before this frame."""
        for note in self.notes:
            if not note.is_final and note.stop <= before:
                note.is_final = True
                self._tuning_phasor += _phasor(note) - self._tuning_phasor / _TUNING_NOTES
