"""Music for when there are no scores: melodies over chords and bass, and pieces in parts."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from torchtimbre.mixing.lines import Line, Role, Sketch

_SCALES = ([0, 2, 4, 5, 7, 9, 11], [0, 2, 3, 5, 7, 8, 11], [0, 2, 3, 5, 7, 9, 10])
_FASTEST = 0.055  # seconds a note
_LEAD_IN = 1.0  # seconds composed before the passage starts
_Notes = list[tuple[float, float, float]]


class _Harmony:
    """A key, a beat and a triad for each bar. Degrees count the steps of the scale, seven to the octave."""

    def __init__(self, rng: np.random.Generator, seconds: float) -> None:
        self.rng, self.beat = rng, float(np.exp(rng.uniform(np.log(0.3), np.log(1.1))))
        self.key, self.scale = int(rng.integers(12)), _SCALES[rng.integers(len(_SCALES))]
        self.beats = np.arange(-_LEAD_IN * rng.random(), seconds + self.beat, self.beat)
        self.roots = rng.integers(6, size=len(self.beats)).repeat(rng.choice([1, 2, 4]))

    def pitch(self, degree: int) -> int:
        return self.key + 12 * (degree // 7) + self.scale[degree % 7]

    def degree_near(self, pitch: float) -> int:
        return round((pitch - self.key) * 7 / 12)

    def chord_degree(self, beat: int, near: float) -> int:
        """The note of that beat's triad that lies nearest to a degree."""
        around = range(round(near) - 2, round(near) + 3)
        return min((d for d in around if (d - self.roots[beat]) % 7 in (0, 2, 4)), key=lambda d: abs(d - near))

    def spans(self, lengths: list[int]) -> Iterator[tuple[int, float, float]]:
        """Successive stretches of so many beats each: the first beat's number, the start and the end."""
        beat = 0
        while beat < len(self.beats):
            length = lengths[self.rng.integers(len(lengths))]
            yield beat, self.beats[beat], self.beats[beat] + length * self.beat
            beat += length


def _figure(harmony: _Harmony, degree: int, count: int) -> list[int]:
    """The pitches of a run, a trill, repeated notes, an arpeggio or a free turn."""
    rng, direction = harmony.rng, harmony.rng.choice([-1, 1])
    steps, kind = np.arange(count), rng.choice(6, p=[0.27, 0.08, 0.13, 0.14, 0.1, 0.28])
    if kind == 1:
        return list(harmony.pitch(degree) + direction * steps)
    shapes = [direction * steps, steps, steps % 2, 0 * steps, direction * 2 * (steps % 4)]
    shapes.append(rng.integers(-2, 3, count).cumsum())
    return [harmony.pitch(degree + int(step)) for step in shapes[kind] - shapes[kind][0]]


def _melody(harmony: _Harmony, centre: float, busy: float, rests: float) -> _Notes:
    rng, notes = harmony.rng, _Notes()
    degree = home = harmony.degree_near(centre)
    for beat, start, stop in harmony.spans([1, 1, 1, 1, 2, 4] if busy > 0.15 else [1] * 8 + [2]):
        degree = harmony.chord_degree(beat, 0.7 * degree + 0.3 * home + rng.normal(0, 1.2 + 2 * busy))
        if rng.random() < rests:
            continue
        count = rng.choice([2, 2, 3, 4, 4, 6, 8, 12] if busy > 0.15 else [2]) if rng.random() < busy else 1
        count = max(min(count, int((stop - start) / _FASTEST)), 1)
        edges = np.linspace(start, stop, count + 1)
        notes += [(*span, pitch) for span, pitch in zip(pairwise(edges), _figure(harmony, degree, count))]
    return notes


def _accompaniment(harmony: _Harmony) -> _Notes:
    """Held chords, struck or strummed ones, or broken ones."""
    rng, notes = harmony.rng, _Notes()
    centre, size, style = harmony.degree_near(rng.uniform(48, 64)), rng.integers(3, 6), rng.integers(3)
    strum, held = rng.choice([0, 0.004, 0.015]), rng.uniform(0.4, 1)
    for beat, start, stop in harmony.spans([2, 4] if style == 0 else [1, 1, 2]):
        degrees = {harmony.chord_degree(beat, centre + 2.4 * (voice - size / 2)) for voice in range(size)}
        pitches = [harmony.pitch(degree) for degree in sorted(degrees)]
        if style == 2:
            edges = np.linspace(start, stop, 1 + min(4, int((stop - start) / 0.12)))
            notes += [(*span, pitches[step % len(pitches)]) for step, span in enumerate(pairwise(edges))]
            continue
        for first, last in pairwise(np.linspace(start, stop, 2 + (style == 1 and rng.random() < 0.4))):
            end = first + (last - first) * (held if style else 1)
            notes += [(first + strum * step, max(end, first + 0.12), pitch) for step, pitch in enumerate(pitches)]
    return notes


def _bass(harmony: _Harmony) -> _Notes:
    """It walks, or holds the roots."""
    rng, notes = harmony.rng, _Notes()
    walks, degree = rng.random() < 0.6, harmony.degree_near(rng.uniform(35, 46))
    for beat, start, stop in harmony.spans([1] if walks else [1, 2, 2]):
        root = degree - 3 + (harmony.roots[beat] - degree + 3) % 7
        notes.append((start, stop, harmony.pitch(root + walks * (beat % 2) * int(rng.integers(-1, 3)))))
    return notes


def compose(rng: np.random.Generator, seconds: float) -> Sketch:
    """A random passage. Its first notes may start before 0."""
    harmony, parts = _Harmony(rng, seconds), list[tuple[_Notes, Role]]()
    in_parts = rng.random() < 0.4
    if in_parts:
        count, busy = rng.integers(2, 6), rng.choice([0.12, 0.12, 0.4])
        centres = np.linspace(rng.uniform(60, 78), rng.uniform(44, 56), count)
        parts += [(_melody(harmony, centre, busy, 0.04), "melody") for centre in centres]
    else:
        for _ in range(rng.choice([1, 1, 2])):
            parts.append((_melody(harmony, rng.uniform(55, 82), rng.uniform(0.2, 0.95), 0.12), "melody"))
        parts += [(_accompaniment(harmony), "chords")] * (rng.random() < 0.8)
        parts += [(_bass(harmony), "bass")] * (rng.random() < 0.55)
    lines = []
    for notes, role in parts:
        own = np.array(sorted(notes), float).reshape(-1, 3)
        if len(own := own[(own[:, 1] > 0) & (own[:, 0] < seconds)]):
            lines.append(Line(own, role))
    return Sketch(lines, harmony.beat, drums=not in_parts and rng.random() < 0.4)
