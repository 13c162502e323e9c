"""What the bars of one part of a MusicXML score hold. Times are in quarters from the bar line.

Only notes, rests, `<forward>` and `<backup>` move the time. Elements are as MusicXML 4.0 defines them.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree.ElementTree import Element

from torchtimbre.limits import MAX_NOTES
from torchtimbre.notes.timing.beat_grid import Metre

_SEMITONES = {"C": 0, "D": 2, "E": 4, "F": 5, "G": 7, "A": 9, "B": 11}
_QUARTERS = {"long": 16, "breve": 8, "whole": 4, "half": 2, "quarter": 1, "eighth": 1 / 2, "16th": 1 / 4, "32nd": 1 / 8}
_SILENT_STAVES = ("alternate", "ossia", "cue")
_MOST_TREMOLO_MARKS = 3  # with more, it is played as fast as can be, and heard as one note
_MOST_PASSES = 16
_LONGEST_METRE = 256


class Written(NamedTuple):
    """A note. A grace note has no length."""

    start: float
    length: float
    pitch: float
    """As it sounds."""
    staff: int
    ends_tie: bool = False


@dataclass
class Bar:
    notes: list[Written] = field(default_factory=list)
    length: float = 0.0
    metre: Metre | None = None
    tempi: dict[float, float] = field(default_factory=dict)
    """Quarters a minute, by where each starts."""
    starts_repeat: bool = False
    passes: int = 0
    """How often the repeat that ends here is played, or 0 for none."""
    endings: frozenset[int] = frozenset()
    """If it lies under a bracket: the passes on which it is played."""


class _Chord(NamedTuple):
    """Notes on one stem. `element` is the first one's."""

    notes: list[Written]
    element: Element


def _number(text: str | None, default: float = 0.0) -> float:
    value = float(text) if text and text.strip() else default
    if not math.isfinite(value):
        raise ValueError(f"{text!r:.20} is no number")
    return value


def _tempo(element: Element) -> float:
    """Of a `<direction>` or a `<sound>`, or 0."""
    for sound in element.iter("sound"):
        if tempo := re.match(r"\s*\d+\.?\d*", sound.get("tempo", "")):
            return float(tempo[0])
    for mark in element.iter("metronome"):
        if per_minute := re.search(r"\d+\.?\d*", mark.findtext("per-minute", "")):
            dotted = 2 - 0.5 ** len(mark.findall("beat-unit-dot"))
            return float(per_minute[0]) * _QUARTERS.get(mark.findtext("beat-unit", ""), 1) * dotted
    return 0.0


def _metre(time: Element) -> Metre | None:
    upper = sum(map(int, re.findall(r"\d{1,3}", time.findtext("beats", ""))))
    lower = sum(map(int, re.findall(r"\d{1,3}", time.findtext("beat-type", ""))[:1]))
    return Metre(upper, lower) if 0 < upper <= _LONGEST_METRE and lower > 0 else None


def _tremolo(chord: _Chord) -> tuple[str, float]:
    """Its kind and the quarters of each stroke, or no kind."""
    mark = chord.element.find("notations/ornaments/tremolo")
    marks = 0 if mark is None else int(_number(mark.text))
    if mark is None or not 0 < marks <= _MOST_TREMOLO_MARKS or not chord.notes[0].length:
        return "", 0.0
    kind = mark.get("type", "single")
    flagged = min(_QUARTERS.get(chord.element.findtext("type", ""), 1), 1)  # a flag counts as a mark
    actual, normal = (_number(chord.element.findtext(f"time-modification/{x}-notes"), 1) for x in ("actual", "normal"))
    # Each note of a pair is written with the length of both.
    tuplet = normal / max(actual, 1) * (2 if kind == "start" and actual > 1 else 1)
    return kind, flagged * 0.5**marks * (tuplet or 1)


def _struck_in_turn(chords: list[_Chord], step: float) -> Iterator[Written]:
    start = chords[0].notes[0].start
    span = sum(chord.notes[0].length for chord in chords)
    strokes = max(round(span / step), len(chords))
    if strokes > MAX_NOTES / 1000:
        raise ValueError(f"a tremolo has {strokes:,} strokes")
    for stroke in range(strokes):
        for note in chords[stroke % len(chords)].notes:
            yield Written(start + stroke * span / strokes, span / strokes, note.pitch, note.staff)


def _with_tremolos(chords: list[_Chord]) -> Iterator[Written]:
    place = 0
    while place < len(chords):
        kind, step = _tremolo(chords[place])
        together = chords[place : place + (2 if kind == "start" else 1)]
        yield from _struck_in_turn(together, step) if kind in ("single", "start") else together[0].notes
        place += len(together)


class PartReader:
    """Reads one part's bars in turn, and keeps what lasts from one to the next."""

    def __init__(self) -> None:
        self.has_words = False
        self._divisions = 1.0
        self._transpositions: dict[int, float] = {}  # by staff, with 0 for all
        self._silent_staves: set[int] = set()
        self._clefs: dict[int, str] = {}
        self._endings: frozenset[int] = frozenset()

    def _attributes(self, attributes: Element, bar: Bar) -> None:
        self._divisions = _number(attributes.findtext("divisions"), self._divisions)
        if self._divisions <= 0:
            raise ValueError("<divisions> must be positive")
        for element in attributes:
            staff = int(_number(element.get("number")))
            if element.tag == "time":
                bar.metre = _metre(element)
            elif element.tag == "transpose":
                semitones = _number(element.findtext("chromatic")) + 12 * _number(element.findtext("octave-change"))
                self._transpositions = (self._transpositions if staff else {}) | {staff: semitones}
            elif element.tag == "clef":
                self._clefs[staff or 1] = element.findtext("sign", "")
            elif element.tag == "staff-details" and (kind := element.findtext("staff-type")):
                (self._silent_staves.add if kind in _SILENT_STAVES else self._silent_staves.discard)(staff or 1)

    def _sounding(self, note: Element, start: float, length: float) -> Written | None:
        pitch = note.find("pitch")
        staff = int(_number(note.findtext("staff"), 1))
        if pitch is None or note.find("cue") is not None or staff in self._silent_staves:
            return None
        step = pitch.findtext("step", "").strip().upper()
        if step not in _SEMITONES:
            raise ValueError(f"{step!r:.20} is no step of the scale")
        if self._clefs.get(staff) == "percussion":
            return None
        key = 12 * (_number(pitch.findtext("octave"), 4) + 1) + _SEMITONES[step] + _number(pitch.findtext("alter"))
        key += self._transpositions.get(staff, self._transpositions.get(0, 0))
        ties = [*note.findall("tie"), *note.findall("notations/tied")]
        self.has_words |= note.find("lyric/text") is not None
        ends_tie = any(tie.get("type") in ("stop", "continue") for tie in ties)
        return Written(start, length, min(max(key, 0), 127), staff, ends_tie)

    def _barline(self, barline: Element, bar: Bar) -> None:
        for repeat in barline.findall("repeat"):
            if repeat.get("direction") == "forward":
                bar.starts_repeat = True
            else:
                bar.passes = min(max(int(_number(repeat.get("times"), 2)), 1), _MOST_PASSES)
        for ending in barline.findall("ending"):
            passes = frozenset(map(int, re.findall(r"\d{1,2}", ending.get("number", ""))))
            bar.endings = passes or bar.endings
            self._endings = bar.endings if ending.get("type") == "start" else frozenset()
        if bar.passes:  # a bracket that was left open ends with its repeat
            self._endings = frozenset()

    def _without_tablature(self, notes: list[Written]) -> list[Written]:
        """Tablature that only doubles another staff, though the file does not say so."""
        on_staves = {note[:3] for note in notes if self._clefs.get(note.staff) != "TAB"}
        return [note for note in notes if self._clefs.get(note.staff) != "TAB" or note[:3] not in on_staves]

    def read(self, measure: Element) -> Bar:
        bar = Bar(endings=self._endings)
        chords: list[_Chord] = []
        time = 0.0
        stem = _Chord([], measure)
        stem_start = 0.0
        for element in measure:
            if element.tag == "attributes":
                self._attributes(element, bar)
            elif element.tag == "barline":
                self._barline(element, bar)
            elif element.tag in ("direction", "sound") and (tempo := _tempo(element)):
                bar.tempi[time] = tempo
            elif element.tag in ("note", "forward", "backup"):
                length = max(_number(element.findtext("duration")), 0) / self._divisions
                length *= element.find("grace") is None
                if element.find("chord") is None:
                    stem = _Chord([], element)
                    stem_start = time
                    chords.append(stem)
                    time = max(time - length, 0) if element.tag == "backup" else time + length
                if note := self._sounding(element, stem_start, length):
                    stem.notes.append(note)
                bar.length = max(bar.length, time)
        bar.notes = self._without_tablature(list(_with_tremolos([chord for chord in chords if chord.notes])))
        return bar
