"""Roughly where in its score a recording is at each moment, through repeats, cuts, and what is no part of it."""

from typing import NamedTuple

import numpy as np

OFF_SCORE = -1
KEYS = 88

_OCTAVE_WEIGHT = 0.5  # of the pitch classes beside the keys, since a finder errs by octaves and parts transpose
_QUIET = 0.25  # the size of a frame's keys under which it is mostly a rest
_ADVANCES = 4  # a step of the recording passes 0 to 3 of the score
_JUMP = _ADVANCES
_ENTER = _ADVANCES + 1
_ROWS_AT_ONCE = 256
# In seconds of a perfect likeness.
_JUMP_COST = 1.3
_SHORT_SCORE_JUMP = 0.15  # of the score's length; or a very short one would never be worth entering
_DISTANCE_COST = 0.02  # for all of the score, so that of two equal places the earlier one is taken
_OFF_SCORE_LIKENESS = 0.4  # what a frame earns when it is no part of the score
_OFF_SCORE_REST = 0.62  # what a silent one does, which is as like any rest
_STEP_COSTS = {"free": (0.03, 0.0, 0.03, 0.08), "steady": (0.1, 0.0, 0.1, 0.3)}  # of each advance


class Path(NamedTuple):
    place: np.ndarray
    """For each step of the recording, the score's step, or `OFF_SCORE`."""
    runs: list[range]
    """The recording's steps between jumps."""
    likeness: float
    """Its mean over the steps, less the costs."""


def features(keys: np.ndarray) -> np.ndarray:
    """`(steps, KEYS)` strengths -> unit vectors, whose last entry is how much of a rest the step is."""
    classes = np.pad(keys, ((0, 0), (0, -KEYS % 12))).reshape(len(keys), -1, 12).max(1)
    vectors = np.column_stack([keys, _OCTAVE_WEIGHT**0.5 * classes, np.full(len(keys), _QUIET)])
    return (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).astype(np.float32)


def piano_roll(notes: np.ndarray, step: float) -> np.ndarray:
    """`(steps, KEYS)` from rows of onset, offset and key: the share of each step in which each key sounds."""
    edges = np.zeros((int(notes[:, 1].max() / step) + 3, KEYS), np.float32)
    key = notes[:, 2].round().astype(int).clip(0, KEYS - 1)
    for times, sign in ((notes[:, 0], 1), (notes[:, 1], -1)):
        whole, share = np.divmod(times / step, 1)
        np.add.at(edges, (whole.astype(int), key), sign * (1 - share))
        np.add.at(edges, (whole.astype(int) + 1, key), sign * share)
    return np.sqrt(edges.cumsum(0)[:-2].clip(0, 1))


def follow_score(heard: np.ndarray, written: np.ndarray, step: float, pace: str) -> Path:
    """Viterbi over `features` of both. It may start, end, jump or leave the score anywhere, the last two at a cost."""
    steps = len(heard)
    places = len(written)
    jump = min(_JUMP_COST / step, _SHORT_SCORE_JUMP * places)
    distance = np.linspace(0, _DISTANCE_COST / step, places, dtype=np.float32)
    costs = _STEP_COSTS[pace]
    moves = np.zeros((steps, places), np.int8)
    best_place = np.zeros(steps, int)
    has_left = np.zeros(steps, bool)
    score = np.full(places, -np.inf, np.float32)
    off_score = jump / 2  # so that entering at the start is free
    total = 0.0
    for first in range(0, steps, _ROWS_AT_ONCE):
        for time, likeness in enumerate(heard[first : first + _ROWS_AT_ONCE] @ written.T, first):
            best_place[time] = score.argmax()
            best = float(score[best_place[time]])
            is_jump = best - jump > off_score - jump / 2
            arriving = max(best - jump, off_score - jump / 2) - distance
            move = moves[time]
            move[:] = _JUMP if is_jump else _ENTER
            for advance, cost in enumerate(costs[:places]):
                moved = score[: places - advance] - cost
                move[advance:][moved > arriving[advance:]] = advance
                np.maximum(arriving[advance:], moved, out=arriving[advance:])
            has_left[time] = best - jump / 2 > off_score
            rest = heard[time, -1] ** 2
            off_score = (
                max(off_score, best - jump / 2) + _OFF_SCORE_LIKENESS + rest * (_OFF_SCORE_REST - _OFF_SCORE_LIKENESS)
            )
            # Scores are kept near 0, where float32 is fine enough.
            score = arriving + (likeness - np.float32(off_score))
            total += off_score
            off_score = 0.0

    place = int(score.argmax()) if score.max() > jump / 2 else OFF_SCORE
    path = np.full(steps, OFF_SCORE)
    runs = []
    stop = steps
    for time in reversed(range(steps)):
        path[time] = place
        if place == OFF_SCORE:
            stop = time
            place = int(best_place[time]) if has_left[time] else OFF_SCORE
        elif moves[time, place] < _ADVANCES:
            place -= int(moves[time, place])
        else:
            runs.append(range(time, stop))
            stop = time
            place = int(best_place[time]) if moves[time, place] == _JUMP else OFF_SCORE
    return Path(path, runs[::-1], (total + max(float(score.max()), 0)) / steps)
