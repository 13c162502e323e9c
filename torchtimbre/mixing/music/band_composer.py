"""Music for a band: a lead over a bass, chords that are strummed, chugged, comped or held, and a section."""

from collections.abc import Callable

from torchtimbre.mixing.music import composer
from torchtimbre.mixing.music.harmony import Harmony, Notes
from torchtimbre.mixing.music.lines import Role, Sketch
from torchtimbre.mixing.music.styles import Style

_FASTEST_SYLLABLE = 0.13
_SEVENTH_CHORD = (0, 2, 4, 6)


def _strummed(harmony: Harmony) -> Notes:
    """Five or six strings, swept down on the beat and, fewer of them, up between beats."""
    rng = harmony.rng
    centre = harmony.degree_near(rng.uniform(54, 60))
    strings = int(rng.integers(5, 7))
    spread = rng.uniform(0.003, 0.016)  # seconds from string to string
    notes = Notes()
    for beat, start, stop in harmony.rhythm(rng.uniform(0.1, 0.8)):
        pitches = harmony.voicing(beat, centre, strings)
        is_upstroke = start > harmony.beats[beat] + 0.01
        swept = pitches[:1:-1] if is_upstroke else pitches
        notes += [(start + spread * string, stop, pitch) for string, pitch in enumerate(swept)]
    return notes


def _power_chords(harmony: Harmony) -> Notes:
    """Root, fifth and perhaps octave, left to ring or muted with the palm."""
    rng = harmony.rng
    home = harmony.degree_near(rng.uniform(43, 52))
    intervals = (0, 7, 12)[: rng.integers(2, 4)]
    held = rng.choice([0.6, 1, 1])
    notes = Notes()
    for beat, start, stop in harmony.rhythm(rng.uniform(0, 1.2)):
        root = harmony.pitch(harmony.root_near(beat, home))
        end = start + held * (stop - start)
        notes += [(start + 0.004 * string, end, root + interval) for string, interval in enumerate(intervals)]
    return notes


def _comped(harmony: Harmony) -> Notes:
    """Short seventh chords in a syncopated rhythm."""
    rng = harmony.rng
    centre = harmony.degree_near(rng.uniform(57, 69))
    size = int(rng.integers(3, 6))
    longest = rng.uniform(0.15, 0.9)
    notes = Notes()
    for beat, start, stop in harmony.rhythm(rng.uniform(0.15, 0.6)):
        pitches = harmony.voicing(beat, centre, size, _SEVENTH_CHORD)
        notes += [(start, min(stop, start + longest), pitch) for pitch in pitches]
    return notes


def _held(harmony: Harmony) -> Notes:
    centre = harmony.degree_near(harmony.rng.uniform(56, 72))
    size = int(harmony.rng.integers(2, 5))
    spans = harmony.spans([2, 4, 4])
    return [(start, stop, pitch) for beat, start, stop in spans for pitch in harmony.voicing(beat, centre, size)]


def _driving_bass(harmony: Harmony) -> Notes:
    """Roots in a rhythm, with a leap now and then."""
    rng = harmony.rng
    home = harmony.degree_near(rng.uniform(33, 42))
    held = rng.uniform(0.6, 1)
    notes = Notes()
    for beat, start, stop in harmony.rhythm(rng.uniform(0.1, 1.2)):
        leap = int(rng.choice([4, 7, -1])) if rng.random() < 0.15 else 0
        notes.append((start, start + held * (stop - start), harmony.pitch(harmony.root_near(beat, home) + leap)))
    return notes


def _section(harmony: Harmony, size: int) -> list[Notes]:
    """Lines in one rhythm: in close harmony under a tune, or in unison and octaves."""
    rng = harmony.rng
    tune = composer.melody(harmony, rng.uniform(64, 75), rng.uniform(0.2, 0.8), rng.uniform(0.1, 0.5), fastest=0.14)
    degrees_below = [0, 0, 7, 7, 7, 14] if rng.random() < 0.3 else [0, 2, 4, 6, 9, 11]
    return [
        [(onset, offset, harmony.pitch(harmony.degree_near(pitch) - below)) for onset, offset, pitch in tune]
        for below in degrees_below[:size]
    ]


# Each way of playing chords, and who would be written above it.
_CHORDS: dict[str, tuple[Callable[[Harmony], Notes], tuple[str, ...]]] = {
    "strummed": (_strummed, ("guitar", "guitar", "electric_guitar")),
    "power": (_power_chords, ("electric_guitar",)),
    "comped": (_comped, ("piano", "piano", "electric_guitar", "organ")),
    "held": (_held, ("organ", "synth", "synth")),
    "plain": (composer.accompaniment, ("piano", "guitar", "electric_guitar")),
}


def compose_lead(harmony: Harmony) -> Notes:
    rng = harmony.rng
    return composer.melody(harmony, rng.uniform(54, 72), rng.uniform(0.4, 0.9), rests=0.2, fastest=_FASTEST_SYLLABLE)


def compose_band(harmony: Harmony, style: Style) -> Sketch:
    """A random passage in a style. Its first notes may start before 0."""
    rng = harmony.rng
    parts: list[tuple[Notes, Role]] = []
    if rng.random() < style.lead:
        parts.append((compose_lead(harmony), "lead"))
    if rng.random() < style.bass:
        parts.append(((composer.bass if rng.random() < style.walking else _driving_bass)(harmony), "bass"))
    if rng.random() < style.countermelody:
        parts.append((composer.melody(harmony, rng.uniform(58, 78), rng.uniform(0.2, 0.9), 0.25, 0.09), "melody"))
    if rng.random() < style.section:
        size = int(rng.integers(*style.section_size))
        parts += [(notes, "section") for notes in _section(harmony, size)]
    lines = harmony.lines(parts)
    for _ in range(rng.choice([1, 1, 2, 2, 3])):
        play, instruments = _CHORDS[rng.choice(style.chords)]
        chords = harmony.lines([(play(harmony), "chords")])
        lines += [line._replace(instrument=str(rng.choice(instruments))) for line in chords]
    return Sketch(lines, harmony.beat)
