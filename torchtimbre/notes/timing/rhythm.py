"""Played notes as written ones: on subdivisions of the beat, in chords, and in voices."""

import math
from collections import defaultdict
from fractions import Fraction
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

# Into how many a beat may be divided, and what that costs beside a note's squared error.
_SIMPLE = {1: 0.0, 2: 0.6, 4: 1.8, 3: 2.6, 6: 5.0, 8: 5.5}
_COMPOUND = {1: 0.0, 3: 0.6, 6: 2.0, 2: 3.5, 12: 6.0}
_USUAL_ERROR = 0.045  # beats
_MERGED = 3.0  # what it costs to write two notes of a run as a chord
_TOGETHER = 0.07  # beats between the notes of a chord
_LET_GO_EARLY = 0.3  # of a note's length; so short a rest after it is not written
_MOST_VOICES = 3
_MOST_PLAYERS = 4
_A_GOOD_WHILE = 0.25  # of a part's time
_LEGATO = 0.35  # of a note's length; so short an overlap with the next is not written


class Chord(NamedTuple):
    """Times are in beats."""

    start: Fraction
    stop: Fraction
    pitches: tuple[int, ...]


def _division(within: np.ndarray, divisions: dict[int, float]) -> int:
    """The simplest that fits the onsets of one beat, which lie from 0 to 1."""
    within = np.sort(within)
    within = within[np.diff(within, prepend=-1) > _TOGETHER]

    def cost(division: int) -> float:
        steps = (within * division).round()
        errors = ((within - steps / division) / _USUAL_ERROR) ** 2 / 2
        return divisions[division] + errors.sum() + _MERGED * (len(steps) - len(np.unique(steps)))

    return min(divisions, key=cost)


def quantised(start: np.ndarray, stop: np.ndarray, pitch: np.ndarray, is_compound: bool) -> list[Chord]:
    """One part's notes, with times in beats, as chords of one note each."""
    beat = np.floor(start + _TOGETHER).astype(int)
    by_beat = defaultdict(list)
    for number, time in zip(beat.tolist(), start.tolist()):
        by_beat[number].append(time - number)
    choices = _COMPOUND if is_compound else _SIMPLE
    divisions = {number: _division(np.array(within), choices) for number, within in by_beat.items()}
    plainest = 3 if is_compound else 2

    def step_in(number: int) -> Fraction:
        division = divisions.get(number, 1)
        return Fraction(1, plainest if division == 1 else division)

    firsts = [max(Fraction(round(time * divisions[k]), divisions[k]), Fraction(0)) for time, k in zip(start, beat)]
    onsets = sorted(set(firsts))
    following = dict(pairwise(onsets))
    notes = []
    for first, time, end, key in zip(firsts, start, stop, pitch):
        step = step_in(int(end))
        # Players let go early, so ends are rounded up more readily than down.
        last = max(int(end / step + 0.7) * step, first + step_in(int(first)))
        after = following.get(first)
        if after is not None and -_LEGATO * (end - time) <= after - end <= _LET_GO_EARLY * (after - first):
            last = after
        notes.append(Chord(first, last, (round(key),)))
    return notes


def in_voices(notes: list[Chord]) -> list[list[Chord]]:
    """Notes that start and end together are a chord. One that is held under others gets a voice of its own."""
    pitches: dict[tuple[Fraction, Fraction], set[int]] = defaultdict(set)
    for note in notes:
        pitches[note.start, note.stop].update(note.pitches)
    chords = [Chord(start, stop, tuple(sorted(keys))) for (start, stop), keys in pitches.items()]
    voices: list[list[Chord]] = []
    for chord in sorted(chords, key=lambda chord: (chord.start, -chord.pitches[-1])):
        free = [voice for voice in voices if voice[-1].stop <= chord.start]
        if free:
            free[0].append(chord)
        elif len(voices) < _MOST_VOICES:
            voices.append([chord])
        else:
            voice = min(voices, key=lambda voice: voice[-1].stop)
            held = voice.pop()
            if held.start == chord.start:
                voice.append(
                    Chord(chord.start, min(held.stop, chord.stop), tuple(sorted({*held.pitches, *chord.pitches})))
                )
            else:
                voice += [held._replace(stop=chord.start), chord]
    return voices


def _players(notes: list[Chord]) -> int:
    """How many must share a part that can sound only one note each: the most that sound together for a good while."""
    steps = sorted([(note.start, 1) for note in notes] + [(note.stop, -1) for note in notes])
    time_with = defaultdict[int, float](float)
    sounding = 0
    for (time, step), (following, _) in pairwise(steps):
        sounding += step
        for count in range(1, sounding + 1):
            time_with[count] += float(following - time)
    return max((count for count, time in time_with.items() if time >= _A_GOOD_WHILE * time_with[1]), default=1)


def in_lines(notes: list[Chord]) -> list[list[Chord]]:
    """For singers and winds: a voice for each player, and no chords. Where notes are too many, the shortest go."""
    voices: list[list[Chord]] = [[] for _ in range(min(_players(list(set(notes))), _MOST_PLAYERS))]
    for start, group in groupby(sorted(set(notes)), lambda note: note.start):
        together = sorted(group, key=lambda note: (-note.stop, -note.pitches[0]))[: len(voices)]
        # The voices that have been free the longest, in their own order.
        freest = sorted(range(len(voices)), key=lambda k: max(voices[k][-1].stop, start) if voices[k] else start)
        for number, note in zip(sorted(freest[: len(together)]), sorted(together, key=lambda note: -note.pitches[0])):
            voice = voices[number]
            if voice and voice[-1].stop > start:
                voice[-1] = voice[-1]._replace(stop=start)
            voice.append(note)
    return [voice for voice in voices if voice]


def drum_chords(start: np.ndarray, key: np.ndarray, is_compound: bool) -> list[Chord]:
    """Strokes as one voice. Each is written until the next, or to the end of its beat."""
    keys: dict[Fraction, set[int]] = defaultdict(set)
    for stroke in quantised(start, start, key, is_compound):
        keys[stroke.start].update(stroke.pitches)
    times = sorted(keys)
    stops = (min(following, Fraction(math.floor(time) + 1)) for time, following in pairwise([*times, times[-1] + 1]))
    return [Chord(time, stop, tuple(sorted(keys[time]))) for time, stop in zip(times, stops)]
