"""A MIDI file's tempo and time signatures, from a grid of beats, so that notes lie on their beats in a DAW."""

import math
from bisect import bisect_right
from itertools import pairwise

import mido
import numpy as np

from torchtimbre.io.notes.midi_reading import DEFAULT_TEMPO
from torchtimbre.notes.timing.beat_grid import Grid

_TICKS_PER_QUARTER = 960
_MILLISECOND_TICKS = 500  # a quarter, at the default tempo
_SHORTEST_QUARTER = 0.121  # seconds; some DAWs stop near 522 a minute
_LONGEST_QUARTER = 2**24 - 1  # microseconds that MIDI can hold


class PlainClock:
    """For notes with no beat: a tick is a millisecond."""

    ticks_per_quarter = beat_ticks = _MILLISECOND_TICKS
    times = (0.0, DEFAULT_TEMPO / 1e6)

    def __call__(self, seconds: float) -> int:
        return round(seconds * 1000)

    def messages(self) -> list[tuple[int, mido.MetaMessage]]:
        return [(0, mido.MetaMessage("set_tempo", tempo=DEFAULT_TEMPO))]


def _with_lead_in(grid: Grid) -> tuple[np.ndarray, list[int]]:
    """Beats from time 0, and those that start bars. The silence before the music is whole bars where they fit."""
    beats = grid.beats
    bars = grid.bars
    shortest = _SHORTEST_QUARTER * grid.metre.quarters_per_beat
    while len(beats) > 2 and beats[1] < shortest:
        beats = beats[1:]
        bars = bars[bars > 0] - 1
    per_bar = grid.metre.beats
    count = 0
    if beats[0] >= shortest:
        natural = beats[0] / (beats[1] - beats[0])
        lacking = -int(bars[0] if len(bars) else 0) % per_bar  # from the upbeat's bar
        count = lacking + per_bar * max(round((natural - lacking) / per_bar), 0 if lacking else 1)
        if beats[0] / count < shortest:
            count = 1
    lead_in = np.linspace(0, beats[0], count + 1)[:-1]
    first_bar = count + int(bars[0] if len(bars) else 0)
    starts = {0, *range(first_bar % per_bar, first_bar, per_bar), *(bars + count).tolist()}
    return np.concatenate([[0], np.append(lead_in, beats)[1:]]), sorted(starts)


class BeatClock:
    """Gives the tick at a time in seconds. Each beat has a tempo of its own, so every note keeps its time."""

    ticks_per_quarter = _TICKS_PER_QUARTER

    def __init__(self, grid: Grid) -> None:
        self.metre = grid.metre
        self.beat_ticks = round(_TICKS_PER_QUARTER * grid.metre.quarters_per_beat)
        beats, self.bars = _with_lead_in(grid)
        # A tempo is whole microseconds, so the times are taken from the rounded tempi. Then no error adds up.
        self.tempi: list[int] = []
        self.times = [0.0]
        for time in beats[1:].tolist():
            quarter = round((time - self.times[-1]) * 1e6 / grid.metre.quarters_per_beat)
            self.tempi.append(min(max(quarter, 1), _LONGEST_QUARTER))
            self.times.append(self.times[-1] + self.tempi[-1] * grid.metre.quarters_per_beat / 1e6)

    def __call__(self, seconds: float) -> int:
        beat = min(bisect_right(self.times, seconds), len(self.tempi)) - 1
        share = (seconds - self.times[beat]) / (self.times[beat + 1] - self.times[beat])
        return round((beat + share) * self.beat_ticks)

    def messages(self) -> list[tuple[int, mido.MetaMessage]]:
        """Each with its tick."""
        messages = []
        signature = None
        for first, stop in pairwise([*self.bars, self.bars[-1] + self.metre.beats]):
            if (wanted := self.metre.with_beats(min(stop - first, 64))) != signature:
                signature = wanted
                message = mido.MetaMessage("time_signature", numerator=wanted.upper, denominator=wanted.lower)
                messages.append((first * self.beat_ticks, message))
        for beat, (before, tempo) in enumerate(pairwise([math.nan, *self.tempi])):
            if tempo != before:
                messages.append((beat * self.beat_ticks, mido.MetaMessage("set_tempo", tempo=tempo)))
        return sorted(messages, key=lambda message: message[0])
