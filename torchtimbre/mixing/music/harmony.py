"""A key, a beat and chords, over which lines are composed."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from torchtimbre.mixing.generator import log_uniform
from torchtimbre.mixing.music.lines import Line, Role, within

Notes = list[tuple[float, float, float]]
"""Onset, offset and pitch."""

_SCALES = ([0, 2, 4, 5, 7, 9, 11], [0, 2, 3, 5, 7, 8, 11], [0, 2, 3, 5, 7, 9, 10])
_TRIAD = (0, 2, 4)
_LEAD_IN = 1.0  # seconds composed before the passage starts


class Harmony:
    """Degrees count the steps of the scale, seven to the octave. `roots` has one for each of the `beats`."""

    def __init__(self, rng: np.random.Generator, seconds: float, slowest_beat: float = 1.1) -> None:
        self.rng = rng
        self.seconds = seconds
        self.beat = log_uniform(rng, 0.3, slowest_beat)
        self.key = int(rng.integers(12))
        self.scale = _SCALES[rng.integers(len(_SCALES))]
        self.beats = np.arange(-_LEAD_IN * rng.random(), seconds + self.beat, self.beat)
        beats_per_chord = rng.choice([1, 2, 4, 4])
        self.roots = rng.integers(6, size=len(self.beats)).repeat(beats_per_chord)

    @classmethod
    def on_beats(cls, rng: np.random.Generator, seconds: float, beats: np.ndarray, per_bar: int) -> "Harmony":
        """With someone else's beats, of which the first starts a bar. Chords change with the bars, or their halves."""
        harmony = cls(rng, seconds)
        harmony.beats = beats
        harmony.beat = float(np.median(np.diff(beats)))
        beats_per_chord = rng.choice([per_bar, per_bar, 2 * per_bar, 2 if per_bar == 4 else per_bar])
        harmony.roots = rng.integers(6, size=len(beats)).repeat(beats_per_chord)
        return harmony

    def pitch(self, degree: int) -> int:
        return self.key + 12 * (degree // 7) + self.scale[degree % 7]

    def degree_near(self, pitch: float) -> int:
        return round((pitch - self.key) * 7 / 12)

    def root_near(self, beat: int, degree: int) -> int:
        return degree - 3 + (self.roots[beat] - degree + 3) % 7

    def chord_degree(self, beat: int, near: float, chord: tuple[int, ...] = _TRIAD) -> int:
        """The note of that beat's chord that lies nearest to a degree."""
        around = range(round(near) - 2, round(near) + 3)
        members = (degree for degree in around if (degree - self.roots[beat]) % 7 in chord)
        return min(members, key=lambda degree: abs(degree - near))

    def voicing(self, beat: int, centre: int, size: int, chord: tuple[int, ...] = _TRIAD) -> list[int]:
        """Up to `size` pitches of that beat's chord around a degree, the lowest first."""
        spacing = 7.2 / len(chord)
        degrees = {self.chord_degree(beat, centre + spacing * (voice - size / 2), chord) for voice in range(size)}
        return [self.pitch(degree) for degree in sorted(degrees)]

    def spans(self, lengths: list[int]) -> Iterator[tuple[int, float, float]]:
        """Successive stretches of so many beats each: the first beat's number, the start and the end."""
        beat = 0
        while beat < len(self.beats):
            length = lengths[self.rng.integers(len(lengths))]
            yield beat, self.beats[beat], self.beats[beat] + length * self.beat
            beat += length

    def rhythm(self, density: float) -> Iterator[tuple[int, float, float]]:
        """Like `spans`, for a pattern of eighth notes that returns in every bar."""
        pattern = self.rng.random(8) < density * np.tile([1.3, 0.8], 4)
        pattern[0] = True
        eighths = np.flatnonzero(np.resize(pattern, 2 * len(self.beats)))
        beats = np.append(self.beats, self.beats[-1] + self.beat)
        times = np.interp(np.append(eighths, 2 * len(self.beats)) / 2, np.arange(len(beats)), beats)
        for eighth, (start, stop) in zip(eighths, pairwise(times)):
            yield int(eighth) // 2, start, stop

    def lines(self, parts: list[tuple[Notes, Role]]) -> list[Line]:
        """The parts that have notes within the passage."""
        lines = [Line(within(np.array(notes, float).reshape(-1, 3), self.seconds), role) for notes, role in parts]
        return [line for line in lines if len(line.notes)]
