"""The velocities and bends of live notes, measured a window at a time."""

import math

import numpy as np
import torch

from torchtimbre.notes.lanes import Lanes
from torchtimbre.notes.note import Note
from torchtimbre.recognition.live.following import FRESH_FRAMES, LiveNote
from torchtimbre.recognition.live.window import HOP_LENGTH, Window
from torchtimbre.recognition.stages.expression import ATTACK_FRAMES, played_tracks, velocity_of

_HALF_WINDOW_FRAMES = 2
_FULL_SCALE_DB = 50.0  # about the level that `played_tracks` gives a tone whose peak is 1
_LONGEST_CURVE_FRAMES = 4000  # about a minute; a drone must not fill the memory


class Expression:
    """Fills in each note's `curve` and `level`."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._loudest = -math.inf

    def measure(self, window: Window, notes: list[LiveNote]) -> None:
        """In the frames that this window hears anew."""
        # A bang is forgotten when the peak is.
        self._loudest = min(self._loudest, window.peak_db + _FULL_SCALE_DB)
        first = window.stop - FRESH_FRAMES - _HALF_WINDOW_FRAMES
        frames = FRESH_FRAMES + _HALF_WINDOW_FRAMES
        notes = [note for note in notes if note.stop > first]
        if not notes:
            return
        lanes = Lanes([Note(max(note.start - first, 0), note.stop - first, note.pitch) for note in notes], 1, frames)
        pitch, level = played_tracks([window.audio[-frames * HOP_LENGTH :]], [lanes], self.device)[0]
        for note, lane, start, stop in zip(notes, lanes.lane, lanes.start.clip(_HALF_WINDOW_FRAMES), lanes.stop):
            if note.stop - note.start < _LONGEST_CURVE_FRAMES:
                note.curve.update(zip(range(first + start, first + stop), pitch[lane, start:stop].tolist()))
            else:
                note.curve.clear()
            attack_stop = min(stop, math.ceil(note.start) + ATTACK_FRAMES - first)
            if attack_stop > start:
                note.level = max(note.level, float(level[lane, start:attack_stop].max()) + window.peak_db)
                self._loudest = max(self._loudest, note.level)

    def velocity(self, note: LiveNote) -> int | None:
        return velocity_of(max(self._loudest - note.level, 0)) if note.level > -math.inf else None

    def bends(self, note: LiveNote, key: int) -> tuple[float, ...]:
        if not note.curve:
            return ()
        frames = np.arange(math.ceil(note.start), max(math.ceil(note.stop), math.ceil(note.start) + 1))
        measured, pitches = zip(*sorted(note.curve.items()))
        return tuple((np.interp(frames, measured, pitches) - key).round(2).tolist())
