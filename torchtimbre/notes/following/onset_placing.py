"""Exactly when each of a score's chords is played, given roughly when."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from torchtimbre.notes.decoding import MAP_STEPS

_TOGETHER = 0.02  # seconds in the score
_ONSET_GAIN = 5.0  # of a chord whose keys all surely start
_FRAME_GAIN = 0.35  # of a frame that is wholly like its chord
_TEMPO_COST = 3.0  # for the squared logarithm of a length over the expected one
_MOST_TEMPO_COST = 5.0
_SLACK_FRAMES = 3.0  # added to both lengths, since short ones are known less exactly
_DRIFT_COST = 0.5  # for lying at the edge of its window
_APART_FRAMES = 5  # by which a note may lead or follow its chord
_APART_COST = 0.012  # for the square of that, beside a start's probability
_OCTAVE_SHARE = 0.3


class Chords(NamedTuple):
    """The notes that start together."""

    times: np.ndarray
    of_note: np.ndarray


def chords_of(onsets: np.ndarray) -> Chords:
    """`onsets` are in order."""
    is_new = np.diff(onsets, prepend=-np.inf) > _TOGETHER
    return Chords(onsets[is_new], is_new.cumsum() - 1)


def probabilities(maps: np.ndarray, kind: int, first: int, stop: int) -> np.ndarray:
    """`(keys, frames)` of one of the finder's maps, softened, since it is too sure of what it does not hear."""
    inside = expit(maps[kind, :, max(first, 0) : max(stop, 0)] * (MAP_STEPS[kind] / 1.5))
    result = np.zeros((maps.shape[1], stop - first), np.float32)
    result[:, max(-first, 0) :][:, : inside.shape[1]] = inside[:, : max(stop - max(first, 0), 0)]
    return result


def _sounding_keys(notes: np.ndarray, chords: Chords, keys: int) -> np.ndarray:
    """`(chords, keys)`: which sound just after each chord starts."""
    edges = np.zeros((len(chords.times) + 1, keys), np.int16)
    key = notes[:, 2].astype(int)
    np.add.at(edges, (chords.of_note, key), 1)
    np.add.at(edges, (np.maximum(chords.times.searchsorted(notes[:, 1] - _TOGETHER), chords.of_note + 1), key), -1)
    return edges.cumsum(0)[:-1] > 0


def _template(is_key: np.ndarray) -> np.ndarray:
    template = is_key.astype(np.float32)
    template[12:] += _OCTAVE_SHARE * is_key[:-12]
    template[:-12] += _OCTAVE_SHARE * is_key[12:]
    return template / np.linalg.norm(template)


def place_chords(maps: np.ndarray, notes: np.ndarray, chords: Chords, guess: np.ndarray, reach: int) -> np.ndarray:
    """The frame of each chord, within `reach` of its `guess`. `notes` are rows of written onset, offset and key.

    A chord gains where its keys start, and where the frames turn from being like the chord before to being like it.
    Its distance from that chord should be near the guessed one.
    """
    sounding = _sounding_keys(notes, chords, maps.shape[1])
    members = np.split(notes[:, 2].astype(int), np.flatnonzero(np.diff(chords.of_note)) + 1)
    centres = guess.round().astype(int)
    offsets = np.arange(-reach, reach + 1)
    drift = _DRIFT_COST * (offsets / reach) ** 2
    lags = np.arange(-2 * reach, 2 * reach + 1)
    came_from = np.zeros((len(centres), len(offsets)), np.int16)
    score = np.zeros(len(offsets))
    before = np.zeros(maps.shape[1], np.float32)
    for chord, centre in enumerate(centres):
        sounds = probabilities(maps, 0, centre - reach, centre + reach + 1)
        starts = probabilities(maps, 1, centre - reach, centre + reach + 1)[members[chord]]
        template = _template(sounding[chord])
        turn = (before - template) @ sounds / (np.linalg.norm(sounds, axis=0) + 0.2)
        if chord == 0:  # whatever came before is no part of it, and is as likely as a fair match
            turn += 0.5
        before = template
        gain = _ONSET_GAIN * starts.sum(0) / len(starts) ** 0.7 + _FRAME_GAIN * turn.cumsum() - drift
        if chord:
            lengths = centre - centres[chord - 1] + lags
            expected = max(guess[chord] - guess[chord - 1], 1)
            ratio = (lengths.clip(0) + _SLACK_FRAMES) / (expected + _SLACK_FRAMES)
            cost = np.minimum(_TEMPO_COST * np.log(ratio) ** 2, _MOST_TEMPO_COST) + np.where(lengths > 0, 0, 1e3)
            options = score - np.lib.stride_tricks.sliding_window_view(cost, len(offsets))[:, ::-1]
            came_from[chord] = options.argmax(1)
            score = options[np.arange(len(offsets)), came_from[chord]]
        score = score + gain
    places = [int(score.argmax())]
    for chord in range(len(centres) - 1, 0, -1):
        places.append(int(came_from[chord, places[-1]]))
    return np.maximum.accumulate(centres + offsets[places[::-1]])


def place_notes(maps: np.ndarray, keys: np.ndarray, frames: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Players do not start quite together, so each note moves to its own key's start, by less than its `room`."""
    offsets = np.arange(-_APART_FRAMES, _APART_FRAMES + 1)
    around = (frames[:, None] + offsets).clip(0, maps.shape[2] - 1)
    starts = expit(maps[1, keys[:, None], around] * MAP_STEPS[1])
    gain = np.where(np.abs(offsets) <= room[:, None], starts - _APART_COST * offsets**2, -np.inf)
    return around[np.arange(len(keys)), gain.argmax(1)]
