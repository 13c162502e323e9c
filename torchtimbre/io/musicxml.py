"""Notes as a score, through music21. The rhythm is approximate."""

import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchtimbre._extras import require
from torchtimbre.instruments import program_for, suggested_class
from torchtimbre.notes.beats import beat_times, in_beats
from torchtimbre.notes.note import Note, note_array

# music21's instrument, which knows the transposition, and the clef.
_STAVES = {
    "flute": ("Flute", "treble"),
    "oboe": ("Oboe", "treble"),
    "clarinet": ("Clarinet", "treble"),
    "bassoon": ("Bassoon", "bass"),
    "saxophone": ("AltoSaxophone", "treble"),
    "horn": ("Horn", "treble"),
    "trumpet": ("Trumpet", "treble"),
    "trombone": ("Trombone", "bass"),
    "tuba": ("Tuba", "bass"),
    "violin": ("Violin", "treble"),
    "viola": ("Viola", "alto"),
    "cello": ("Violoncello", "bass"),
    "double_bass": ("Contrabass", "bass"),
    "guitar": ("Guitar", "treble8vb"),
    "electric_guitar": ("ElectricGuitar", "treble8vb"),
    "electric_bass": ("ElectricBass", "bass"),
}
_TWO_STAVES = ("piano", "harp", "harpsichord", "organ", "accordion")
_WRITTEN_AN_OCTAVE_UP = ("double_bass", "electric_bass")
_MIDDLE_C, _LOWEST_ALTO_SAXOPHONE = 60, 49
_BEATS_PER_BAR = 4
_CHANNELS = 15  # of MIDI, without the drums'
_LOWEST_PITCH = 13  # that can be spelled in any key, since MusicXML's octaves start at 0
_MAJOR = np.array([0, 2, 4, 5, 7, 9, 11])
_LETTERS_BY_FIFTHS = "FCGDAEB"


def check_available() -> Any:
    return require("music21", "score")


def _sharps(pitch: np.ndarray, length: np.ndarray) -> int:
    """Of the key signature that the most notes fit."""
    fits = {
        sharps: length[np.isin((pitch - 7 * sharps) % 12, _MAJOR)].sum() for sharps in sorted(range(-5, 7), key=abs)
    }
    return max(fits, key=lambda sharps: fits[sharps])


def _spelled(pitch: int, sharps: int) -> str:
    """Its name among the twelve fifths around the key."""
    fifths = (7 * pitch - sharps + 3) % 12 + sharps - 3  # from C
    alteration, letter = divmod(fifths + 1, 7)
    accidental = "#" * alteration + "-" * -alteration
    return f"{_LETTERS_BY_FIFTHS[letter]}{accidental}{max((pitch - alteration) // 12 - 1, 0)}"


def _staff(staff: Any, rows: np.ndarray, sharps: int, end: float) -> Any:
    """Notes that start together become a chord, which lasts no longer than until the next."""
    music21, starts = check_available(), np.unique(rows[:, 0])
    staff.insert(0, music21.key.KeySignature(sharps))
    staff.insert(0, music21.meter.TimeSignature(f"{_BEATS_PER_BAR}/4"))
    for start, following in zip(starts, [*starts[1:], end]):
        own = rows[rows[:, 0] == start]
        names = [_spelled(int(pitch), sharps) for pitch in np.unique(own[:, 2])]
        sound = music21.chord.Chord(names) if len(names) > 1 else music21.note.Note(names[0])
        sound.quarterLength = float(min(own[:, 1].max(), following) - start)
        staff.coreInsert(float(start), sound)
    staff.coreElementsChanged()
    staff.makeRests(refStreamOrTimeRange=[0, end], fillGaps=True, inPlace=True)
    staff.atSoundingPitch = True
    return staff


def _staves(name: str, rows: np.ndarray, sharps: int, end: float) -> list[Any]:
    music21, known = check_available(), suggested_class(name)
    kind, clef = _STAVES.get(
        known or "", ("Instrument", "treble" if np.median(rows[:, 2]) >= _MIDDLE_C - 2 else "bass")
    )
    if known == "saxophone" and rows[:, 2].min() < _LOWEST_ALTO_SAXOPHONE:
        kind = "TenorSaxophone"
    is_upper = rows[:, 2] >= _MIDDLE_C
    hands = [("treble", rows[is_upper]), ("bass", rows[~is_upper])] if known in _TWO_STAVES else [(clef, rows)]
    staves = []
    for clef, own in hands:
        staff, player = (
            music21.stream.PartStaff() if len(hands) > 1 else music21.stream.Part(),
            getattr(music21.instrument, kind)(),
        )
        player.partName = player.instrumentName = staff.partName = name.replace("_", " ")
        player.partAbbreviation, player.midiProgram = name[:3], program_for(name)
        if known in _WRITTEN_AN_OCTAVE_UP:
            player.transposition = music21.interval.Interval("P-8")
        staff.insert(0, player)
        staff.insert(0, music21.clef.clefFromString(clef))
        staves.append(_staff(staff, own, sharps, end))
    return staves


def _printable(text: str) -> str:
    """XML cannot hold control characters."""
    return re.sub(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]", "?", text)


def _quantised(table: np.ndarray, beats: np.ndarray) -> np.ndarray:
    """In beats from the first one, to the sixteenth, or to the thirty-second where the music runs faster."""
    start, stop = in_beats(table[:, 0], beats), in_beats(table[:, 1], beats)
    steps = 8 if np.mean(stop - start < 0.15) > 0.2 else 4
    first = (start * steps).round()
    # Players let go early, so ends are rounded up more readily than down.
    last = np.maximum(np.floor(stop * steps + 0.75), first + 1)
    origin = first.min() // steps
    return np.column_stack([first / steps - origin, last / steps - origin, table[:, 2].round()])


def _exported(score: Any) -> bytes:
    """With more parts than MIDI has channels, none is named, and a player chooses. music21 would give them all one."""
    players = [player for part in score.parts for player in part.getElementsByClass("Instrument")]
    has_room = len(players) <= _CHANNELS
    for number, player in enumerate([] if has_room else players):
        player.midiChannel = number
    content = check_available().musicxml.m21ToXml.GeneralObjectExporter(score).parse()
    return content if has_room else re.sub(rb"\s*<midi-channel>\d+</midi-channel>", b"", content)


def score_of_notes(notes: Sequence[Note], tempo: float | None, title: str) -> bytes:
    """One part for each instrument, in 4/4."""
    music21, parts = check_available(), defaultdict(list)
    score = music21.stream.Score()
    score.metadata = music21.metadata.Metadata(
        title=_printable(title), composer="transcribed by torchtimbre; the rhythm is approximate"
    )
    beats, tempo = beat_times(notes, tempo)
    if notes:
        table = _quantised(note_array(notes), beats)
        if too_low := int((table[:, 2] < _LOWEST_PITCH).sum()):
            warnings.warn(f"{too_low} notes lie under what MusicXML can hold, and are written higher", stacklevel=3)
        for row, note in enumerate(notes):
            parts[_printable(note.instrument or "unknown")].append(row)
        sharps, end = (
            _sharps(table[:, 2], table[:, 1] - table[:, 0]),
            np.ceil(table[:, 1].max() / _BEATS_PER_BAR) * _BEATS_PER_BAR,
        )
        order = [*_STAVES, None, *_TWO_STAVES]
        for name in sorted(
            parts, key=lambda name: (order.index(own if (own := suggested_class(name)) in order else None), name)
        ):
            staves = _staves(name, table[parts[name]], sharps, float(end))
            for staff in staves:
                score.insert(0, staff)
            if len(staves) > 1:
                score.insert(0, music21.layout.StaffGroup(staves, symbol="brace"))
    else:
        score.insert(0, _staff(music21.stream.Part(), np.zeros((0, 3)), 0, _BEATS_PER_BAR))
    score.parts[0].insert(0, music21.tempo.MetronomeMark(number=round(tempo)))
    score.atSoundingPitch = True
    return _exported(score)
