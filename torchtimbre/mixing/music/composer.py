"""Music for when there are no scores: melodies over chords and bass, pieces in parts, and lone notes."""

from itertools import pairwise

import numpy as np

from torchtimbre.mixing.generator import log_uniform, weighted_index
from torchtimbre.mixing.music.harmony import Harmony, Notes
from torchtimbre.mixing.music.lines import Line, Role, Sketch, within

_DEEP_NOTES = 0.45  # share of the lone notes that lie near the pitch of the mains, to be told from hum
_FASTEST = 0.055  # seconds a note
_FIGURES = {"run": 0.27, "chromatic run": 0.08, "trill": 0.13, "repeats": 0.14, "arpeggio": 0.1, "turn": 0.28}
_CALM = 0.15  # a melody that is less busy moves as a hymn's does
_SHORTEST_CHORD = 0.12
_IN_PARTS = 0.4  # share of the pieces


def _figure(harmony: Harmony, degree: int, count: int) -> list[int]:
    """The pitches of one of the `_FIGURES`."""
    rng = harmony.rng
    direction = 1 if rng.random() < 0.5 else -1
    steps = np.arange(count)
    kind = list(_FIGURES)[weighted_index(rng, np.array(list(_FIGURES.values())))]
    if kind == "chromatic run":
        return list(harmony.pitch(degree) + direction * steps)
    shape = {
        "run": direction * steps,
        "trill": steps % 2,
        "repeats": 0 * steps,
        "arpeggio": direction * 2 * (steps % 4),
        "turn": rng.integers(-2, 3, count).cumsum(),
    }[kind]
    return [harmony.pitch(degree + int(step)) for step in shape - shape[0]]


def melody(harmony: Harmony, centre: float, busy: float, rests: float, fastest: float = _FASTEST) -> Notes:
    """A line around the pitch `centre`. The share `busy` of its beats are figures, and `rests` are silent."""
    rng = harmony.rng
    home = harmony.degree_near(centre)
    degree = home
    lengths = [1, 1, 1, 1, 2, 4] if busy > _CALM else [1] * 8 + [2]
    divisions = [2, 2, 3, 4, 4, 6, 8, 12] if busy > _CALM else [2]
    notes = Notes()
    for beat, start, stop in harmony.spans(lengths):
        leap = rng.normal(0, 1.2 + 2 * busy)
        degree = harmony.chord_degree(beat, 0.7 * degree + 0.3 * home + leap)
        if rng.random() < rests:
            continue
        count = divisions[rng.integers(len(divisions))] if rng.random() < busy else 1
        count = max(min(count, int((stop - start) / fastest)), 1)
        edges = np.linspace(start, stop, count + 1)
        notes += [(*span, pitch) for span, pitch in zip(pairwise(edges), _figure(harmony, degree, count))]
    return notes


def accompaniment(harmony: Harmony) -> Notes:
    """Held chords, struck or strummed ones, or broken ones."""
    rng = harmony.rng
    centre = harmony.degree_near(rng.uniform(48, 64))
    size = int(rng.integers(3, 6))
    style = rng.choice(["held", "struck", "broken"])
    strum = rng.choice([0, 0.004, 0.015])
    held = 1 if style == "held" else rng.uniform(0.4, 1)
    notes = Notes()
    for beat, start, stop in harmony.spans([2, 4] if style == "held" else [1, 1, 2]):
        pitches = harmony.voicing(beat, centre, size)
        if style == "broken":
            edges = np.linspace(start, stop, 1 + min(4, int((stop - start) / _SHORTEST_CHORD)))
            notes += [(*span, pitches[step % len(pitches)]) for step, span in enumerate(pairwise(edges))]
            continue
        strikes = 2 if style == "struck" and rng.random() < 0.4 else 1
        for first, last in pairwise(np.linspace(start, stop, strikes + 1)):
            end = first + max((last - first) * held, _SHORTEST_CHORD)
            notes += [(first + strum * step, end, pitch) for step, pitch in enumerate(pitches)]
    return notes


def bass(harmony: Harmony) -> Notes:
    """It walks, or holds the roots."""
    rng = harmony.rng
    walks = rng.random() < 0.6
    home = harmony.degree_near(rng.uniform(35, 46))
    notes = Notes()
    for beat, start, stop in harmony.spans([1] if walks else [1, 2, 2]):
        passing = int(rng.integers(-1, 3)) if walks and beat % 2 else 0
        notes.append((start, stop, harmony.pitch(harmony.root_near(beat, home) + passing)))
    return notes


def compose(rng: np.random.Generator, seconds: float) -> Sketch:
    """A random passage. Its first notes may start before 0."""
    harmony = Harmony(rng, seconds)
    parts: list[tuple[Notes, Role]] = []
    if rng.random() < _IN_PARTS:
        busy = rng.choice([0.12, 0.12, 0.4])
        centres = np.linspace(rng.uniform(60, 78), rng.uniform(44, 56), rng.integers(2, 6))
        parts += [(melody(harmony, centre, busy, rests=0.04), "melody") for centre in centres]
        return Sketch(harmony.lines(parts), harmony.beat)
    for _ in range(rng.choice([1, 1, 2])):
        parts.append((melody(harmony, rng.uniform(55, 82), rng.uniform(0.2, 0.95), rests=0.12), "melody"))
    if rng.random() < 0.8:
        parts.append((accompaniment(harmony), "chords"))
    if rng.random() < 0.55:
        parts.append((bass(harmony), "bass"))
    return Sketch(harmony.lines(parts), harmony.beat, drums=rng.random() < 0.4)


def compose_lone_notes(rng: np.random.Generator, seconds: float) -> Sketch:
    """One note, short or long, or now and then two or three. Samples start at once, so the first often does too."""
    onset = rng.uniform(0, 0.02 if rng.random() < 0.4 else min(0.8, seconds / 2))
    is_deep = rng.random() < _DEEP_NOTES
    pitch = rng.integers(31, 36) if is_deep else rng.integers(40, 86)
    notes = Notes()
    for _ in range(rng.choice([1, 1, 1, 1, 2, 3])):
        offset = onset + log_uniform(rng, 0.2, 5)
        notes.append((onset, offset, float(pitch + rng.integers(-4, 5))))
        onset = offset + rng.uniform(0, 0.5)
    return Sketch([Line(within(np.array(notes, float), seconds), "bass" if is_deep else "melody")])


def compose_fast_figure(rng: np.random.Generator, seconds: float) -> Sketch:
    """A run, a trill or the like, alone. Its notes are as brief as the syllables of speech, but are music."""
    harmony = Harmony(rng, seconds)
    degree = harmony.degree_near(rng.uniform(52, 78))
    pitches = []
    for _ in range(rng.integers(1, 4)):
        pitches += _figure(harmony, degree, int(rng.integers(6, 14)))
    start = rng.uniform(0, min(0.4, seconds / 4))
    edges = start + log_uniform(rng, _FASTEST, 2 * _FASTEST) * np.arange(len(pitches) + 1)
    return Sketch([Line(within(np.column_stack([edges[:-1], edges[1:], pitches]), seconds), "melody")])
