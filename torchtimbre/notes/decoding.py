"""From the note finder's maps to notes."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from torchtimbre.notes.transcript import tuning_of

# Maps are kept as int8, in these steps: logits of sounding and starting, semitones, and the logit of ending.
MAP_STEPS = np.array([1 / 12, 1 / 12, 1 / 100, 1 / 12], np.float32)
_PEAK_FRAMES = 7  # no key is struck twice within half of this
_SHORTEST_FRAMES = 2
# The network marks when a player lets go. In the releases that it trains on, the sound is 10 dB down this much later.
_RELEASE_FRAMES = 3
SAME_PITCH = 0.55  # semitones
_CELLS_AT_ONCE = 2**16  # keys × frames
_PROBABILITIES = (1 / (1 + np.exp(-np.arange(256).astype(np.int8) * MAP_STEPS[0]))).astype(np.float32)


class Thresholds(NamedTuple):
    """Chosen on rendered passages of players that the finder never trained on."""

    onset: float = 0.2
    """A weaker start is no candidate."""
    restrike: float = 0.35
    """A weaker start does not cut a note that sounds."""
    alive: float = 0.25
    """A note lasts while its key's sounding, less its ending, stays above this."""
    note: float = 0.4
    """Of the mean of a note's start and its sounding."""
    unstruck: float = 0.7
    """A note with no start must sound this surely, for `unstruck_frames`."""
    unstruck_frames: int = 10


class Found(NamedTuple):
    """Times are in frames, and `pitch` is counted in keys."""

    start: float
    stop: float
    pitch: float
    strength: float


class _Key(NamedTuple):
    """What is known of a key in each frame. `_read_keys` has a row for each key."""

    sounds: np.ndarray
    starts: np.ndarray
    detuning: np.ndarray
    struck: np.ndarray
    is_onset: np.ndarray
    is_alive: np.ndarray


def _read_keys(maps: np.ndarray, limits: Thresholds) -> _Key:
    sounds, starts, ends = (_PROBABILITIES[maps[row].view(np.uint8)] for row in (0, 1, 3))
    # A slow attack spreads its start over several frames.
    padded = np.pad(starts, ((0, 0), (1, 1)))
    struck = (padded[:, :-2] + starts + padded[:, 2:]) / 2.5
    is_peak = (struck == maximum_filter1d(struck, _PEAK_FRAMES)) & (np.diff(struck, prepend=0) > 0)
    was_sounding = np.pad(sounds > 0.5, ((0, 0), (3, 0)))[:, :-3]
    is_onset = is_peak & (struck > np.where(was_sounding, limits.restrike, limits.onset))
    return _Key(sounds, starts, maps[2] * MAP_STEPS[2], struck, is_onset, sounds - ends >= limits.alive)


def _runs(mask: np.ndarray) -> np.ndarray:
    """`(runs, 2)`: where each stretch of True starts and stops."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def _mean(values: np.ndarray, weights: np.ndarray) -> float:
    return float(values @ weights / weights.sum())


def _key_notes(number: int, key: _Key, limits: Thresholds) -> Iterator[Found]:
    sounds = key.sounds
    frames = len(sounds)
    free = key.is_alive.copy()
    onsets = key.is_onset.nonzero()[0]
    dead = np.append(np.flatnonzero(~key.is_alive), frames)
    deaths = dead[dead.searchsorted(np.minimum(onsets + _SHORTEST_FRAMES + 1, frames))]

    def pitch(start: int, stop: int) -> float:
        return number + _mean(key.detuning[start:stop], sounds[start:stop])

    for (start, following), death in zip(pairwise([*onsets.tolist(), frames]), deaths.tolist()):
        stop = min(death, following)
        strength = float(min(key.struck[start], 1) + sounds[start:stop][:12].max()) / 2
        if strength > limits.note and stop - start >= _SHORTEST_FRAMES:
            first = max(start - 2, 0)
            last = min(start + 3, frames)
            free[first:stop] = False
            yield Found(_mean(np.arange(first, last), key.starts[first:last]), stop - 0.5, pitch(start, stop), strength)
    if np.count_nonzero(free) < limits.unstruck_frames:
        return
    runs = _runs(free)
    for start, stop in runs[runs[:, 1] - runs[:, 0] >= limits.unstruck_frames].tolist():
        is_tail = start > 0 and sounds[max(start - 4, 0) : start].min() > limits.alive and not free[start - 1]
        if not is_tail and (sounds[start:stop] > limits.unstruck).sum() >= limits.unstruck_frames:
            start += int(np.argmax(sounds[start:stop] > 0.4))
            yield Found(max(start - 0.5, 0), stop - 0.5, pitch(start, stop), limits.note)


def _all_notes(maps: np.ndarray, limits: Thresholds) -> Iterator[Found]:
    heard = np.flatnonzero(maps[0].max(-1) * MAP_STEPS[0] > -1.5)
    size = max(_CELLS_AT_ONCE // maps.shape[-1], 1)
    for numbers in (heard[first : first + size] for first in range(0, len(heard), size)):
        for number, *rows in zip(numbers.tolist(), *_read_keys(maps[:, numbers], limits)):
            yield from _key_notes(number, _Key(*rows), limits)


def _without_twins(notes: list[Found]) -> list[Found]:
    """A pitch between two keys raises both, so of two notes that tell of one pitch only the stronger stays."""
    sounding: list[int] = []
    beaten = set()
    for index, note in enumerate(notes):
        sounding = [other for other in sounding if notes[other].stop > note.start]
        for other in sounding:
            shared = min(notes[other].stop, note.stop) - note.start
            weaker = min(index, other, key=lambda k: notes[k].strength)
            if (
                abs(notes[other].pitch - note.pitch) < SAME_PITCH
                and 2 * shared > notes[weaker].stop - notes[weaker].start
            ):
                beaten.add(weaker)
        sounding.append(index)
    return [note for index, note in enumerate(notes) if index not in beaten]


def _with_releases(notes: list[Found]) -> list[Found]:
    """Each note rings on a little, but not into the next of its pitch."""
    struck_again: dict[int, float] = {}
    longer = []
    for note in reversed(notes):
        stop = min(note.stop + _RELEASE_FRAMES, struck_again.get(round(note.pitch), np.inf))
        longer.append(note._replace(stop=max(stop, note.stop)))
        struck_again[round(note.pitch)] = note.start
    return longer[::-1]


def decode(maps: np.ndarray, limits: Thresholds | None = None) -> tuple[list[Found], float]:
    """The notes in `(4, keys, time)` int8 maps, in order of onset, and their tuning in semitones."""
    notes = _without_twins(sorted(_all_notes(maps, limits or Thresholds())))
    start, stop, pitch, strength = np.array(notes).reshape(-1, 4).T
    return _with_releases(notes), tuning_of(pitch, strength * np.sqrt(stop - start + 1))
