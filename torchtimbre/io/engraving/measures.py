"""One staff's chords as music21's measures, with their ties, rests and spelling."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Any

from torchtimbre._extras import require
from torchtimbre.notes.stroke import DRUM_KEYS
from torchtimbre.notes.timing.beat_grid import Metre
from torchtimbre.notes.timing.rhythm import Chord

_LETTERS_BY_FIFTHS = "FCGDAEB"
# Where each drum stands on a percussion staff, and its note head.
_DRUM_PLACES = {
    DRUM_KEYS["kick"]: ("F4", "normal"),
    DRUM_KEYS["snare"]: ("C5", "normal"),
    DRUM_KEYS["tom"]: ("E5", "normal"),
    DRUM_KEYS["hihat"]: ("G5", "x"),
    DRUM_KEYS["cymbal"]: ("A5", "x"),
}


def spelled(pitch: int, sharps: int) -> str:
    """Its name among the twelve fifths around the key."""
    fifths = (7 * pitch - sharps + 3) % 12 + sharps - 3  # from C
    alteration, letter = divmod(fifths + 1, 7)
    accidental = "#" * alteration + "-" * -alteration
    return f"{_LETTERS_BY_FIFTHS[letter]}{accidental}{max((pitch - alteration) // 12 - 1, 0)}"


def _pieces(start: Fraction, stop: Fraction, is_compound: bool) -> Iterator[tuple[Fraction, Fraction]]:
    """A span within a bar, cut so that the beats can be seen and no triplet crosses one."""
    is_plain = all(time.denominator in (1, 2, 4, 8) for time in (start, stop)) and not is_compound
    is_one_value = start.denominator == 1 and is_plain and (stop - start).numerator in (1, 2, 3, 4, 6)
    cuts = [] if is_one_value else [Fraction(cut) for cut in (math.ceil(start), math.floor(stop)) if start < cut < stop]
    return pairwise(sorted({start, *cuts, stop}))


def _element(pitches: tuple[int, ...], sharps: int | None) -> Any:
    """A note or a chord in that key. With no key, the pitches are General MIDI's drums."""
    music21 = require("music21", "score")
    if sharps is not None:
        names = [spelled(pitch, sharps) for pitch in pitches]
        return music21.chord.Chord(names) if len(names) > 1 else music21.note.Note(names[0])
    strokes = []
    for place, head in (_DRUM_PLACES[key] for key in pitches):
        strokes.append(music21.note.Unpitched(place))
        strokes[-1].notehead = head
    element = music21.percussion.PercussionChord(strokes) if len(strokes) > 1 else strokes[0]
    element.stemDirection = "up"
    return element


def _voice_of_bar(chords: Sequence[Chord], first: int, stop: int, metre: Metre, sharps: int | None) -> list[Any]:
    """Notes and rests that fill the beats `first` to `stop`."""
    music21 = require("music21", "score")
    spans: list[tuple[Fraction, Fraction, Chord | None]] = []
    time = Fraction(first)
    for chord in chords:
        if chord.start > time:
            spans.append((time, chord.start, None))
        time = min(chord.stop, Fraction(stop))
        spans.append((max(chord.start, Fraction(first)), time, chord))
    if time < stop:
        spans.append((time, Fraction(stop), None))
    elements = []
    for start, end, held in spans:
        for begin, finish in _pieces(start, end, metre.units_per_beat == 3):
            element = _element(held.pitches, sharps) if held else music21.note.Rest()
            element.quarterLength = (finish - begin) * Fraction(metre.quarters_per_beat)
            if held and (begin > held.start or finish < held.stop):
                kind = "start" if begin == held.start else "stop" if finish == held.stop else "continue"
                element.tie = music21.tie.Tie(kind)
            elements.append(element)
    return elements


def measures(
    voices: list[list[Chord]], edges: Sequence[int], metre: Metre, sharps: int | None, has_upbeat: bool
) -> list[Any]:
    """`edges` are the beats at which the bars start, and the last one's end. A bar of another length says so."""
    music21 = require("music21", "score")
    by_bar: list[list[list[Chord]]] = [[[] for _ in voices] for _ in edges[1:]]
    for number, voice in enumerate(voices):
        for chord in voice:
            bar = bisect_right(edges, chord.start) - 1
            while bar < len(by_bar) and edges[bar] < chord.stop:
                by_bar[bar][number].append(chord)
                bar += 1
    result = []
    signature = None
    for bar, (first, stop) in enumerate(pairwise(edges)):
        is_upbeat = has_upbeat and bar == 0
        measure = music21.stream.Measure(number=bar + (not has_upbeat))
        wanted = metre if is_upbeat else metre.with_beats(stop - first)
        if wanted != signature:
            signature = wanted
            measure.timeSignature = music21.meter.TimeSignature(str(wanted))
        if is_upbeat:
            measure.paddingLeft = (metre.beats - (stop - first)) * metre.quarters_per_beat
            measure.showNumber = music21.stream.enums.ShowNumber.NEVER
        sounding = [chords for chords in by_bar[bar] if chords] or [[]]
        sounding.sort(key=lambda chords: -sum(chord.pitches[-1] for chord in chords) / max(len(chords), 1))
        for number, chords in enumerate(sounding, 1):
            elements = _voice_of_bar(chords, first, stop, metre, sharps)
            if len(sounding) == 1:
                measure.append(elements)
                continue
            for note in (element for element in elements if not element.isRest):
                note.stemDirection = "up" if number == 1 else "down"
            voice = music21.stream.Voice(id=number)
            voice.append(elements)
            measure.insert(0, voice)
        result.append(measure)
    return result
