"""Notes as a score, through music21. The rhythm is approximate."""

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchtimbre._extras import require
from torchtimbre.instruments import program_for, suggested_class
from torchtimbre.io.scores.engraving import measures
from torchtimbre.notes.note import Note, note_array
from torchtimbre.notes.timing.beat_grid import Grid
from torchtimbre.notes.timing.rhythm import Chord, in_voices, quantised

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
_MIDDLE_C = 60
_LOWEST_ALTO_SAXOPHONE = 49
_CHANNELS = 15  # of MIDI, without the drums'
_LOWEST_PITCH = 13  # that can be spelled in any key, since MusicXML's octaves start at 0
_MAJOR = np.array([0, 2, 4, 5, 7, 9, 11])


def check_available() -> Any:
    return require("music21", "score")


def _sharps(pitch: np.ndarray, length: np.ndarray) -> int:
    """Of the key signature that the most notes fit."""
    fits = {
        sharps: length[np.isin((pitch - 7 * sharps) % 12, _MAJOR)].sum() for sharps in sorted(range(-5, 7), key=abs)
    }
    return max(fits, key=lambda sharps: fits[sharps])


def _player(name: str, pitches: list[int]) -> tuple[Any, str]:
    """music21's instrument, and the clef."""
    music21 = check_available()
    known = suggested_class(name)
    kind, clef = _STAVES.get(known or "", ("Instrument", "treble" if np.median(pitches) >= _MIDDLE_C - 2 else "bass"))
    if known == "saxophone" and min(pitches) < _LOWEST_ALTO_SAXOPHONE:
        kind = "TenorSaxophone"
    player = getattr(music21.instrument, kind)()
    player.partName = player.instrumentName = name.replace("_", " ")
    player.partAbbreviation = name[:3]
    player.midiProgram = program_for(name)
    if known in _WRITTEN_AN_OCTAVE_UP:
        player.transposition = music21.interval.Interval("P-8")
    return player, clef


def _staves(name: str, notes: list[Chord], sharps: int, edges: list[int], grid: Grid) -> list[Any]:
    """At written pitch. Where a transposing part's key would have over six sharps or flats, it is respelled."""
    music21 = check_available()
    pitches = [note.pitches[0] for note in notes] or [_MIDDLE_C]
    hands = {"": notes}
    if suggested_class(name) in _TWO_STAVES:
        hands = {"treble": [], "bass": []}
        for note in notes:
            hands["treble" if note.pitches[0] >= _MIDDLE_C else "bass"].append(note)
    staves = []
    for hand, sounding in hands.items():
        player, clef = _player(name, pitches)
        up = -player.transposition.semitones if player.transposition else 0
        key = (sharps + 7 * up + 5) % 12 - 5
        written = [note._replace(pitches=(note.pitches[0] + up,)) for note in sounding]
        bars = measures(in_voices(written), edges, grid.metre, key, has_upbeat=grid.bars[0] > edges[0])
        bars[0].clef = music21.clef.clefFromString(hand or clef)
        bars[0].keySignature = music21.key.KeySignature(key)
        bars[-1].rightBarline = "final"
        staff = music21.stream.PartStaff() if hand else music21.stream.Part()
        staff.partName = player.partName
        staff.atSoundingPitch = False
        staff.insert(0, player)
        staff.append(bars)
        staves.append(staff)
    return staves


def _printable(text: str) -> str:
    """XML cannot hold control characters."""
    return re.sub(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]", "?", text)


def _exported(score: Any) -> bytes:
    """With more parts than MIDI has channels, none is named, and a player chooses. music21 would give them all one."""
    players = [player for part in score.parts for player in part.getElementsByClass("Instrument")]
    has_room = len(players) <= _CHANNELS
    for number, player in enumerate([] if has_room else players):
        player.midiChannel = number
    content = check_available().musicxml.m21ToXml.GeneralObjectExporter(score).parse()
    return content if has_room else re.sub(rb"\s*<midi-channel>\d+</midi-channel>", b"", content)


def _written_parts(notes: Sequence[Note], grid: Grid) -> dict[str, list[Chord]]:
    """In the order of an orchestra's score, with other instruments between the strings and the keyboards."""
    rows = defaultdict(list)
    for row, note in enumerate(notes):
        rows[_printable(note.instrument or "unknown")].append(row)
    onset, offset, pitch = note_array(notes).T
    if too_low := int((pitch.round() < _LOWEST_PITCH).sum()):
        warnings.warn(f"{too_low} notes lie under what MusicXML can hold, and are written higher", stacklevel=4)
    start = grid.position(onset)
    stop = grid.position(offset)
    order = [*_STAVES, None, *_TWO_STAVES]

    def place(name: str) -> tuple[int, str]:
        known = suggested_class(name)
        return order.index(known if known in order else None), name

    is_compound = grid.metre.units_per_beat == 3
    return {
        name: quantised(start[rows[name]], stop[rows[name]], pitch[rows[name]], is_compound)
        for name in sorted(rows, key=place)
    }


def score_of_notes(notes: Sequence[Note], grid: Grid, title: str) -> bytes:
    """One part for each instrument."""
    music21 = check_available()
    score = music21.stream.Score()
    score.metadata = music21.metadata.Metadata(
        title=_printable(title), composer="transcribed by torchtimbre; the rhythm is approximate"
    )
    parts = _written_parts(notes, grid) or {"unknown": []}
    end = max((math.ceil(note.stop) for part in parts.values() for note in part), default=1)
    first_bar = int(grid.bars[0])
    # A first note that is played early may be written on the bar line, and then there is no upbeat.
    has_upbeat = any(note.start < first_bar for part in parts.values() for note in part)
    edges = sorted({0 if has_upbeat else first_bar, first_bar, *grid.bars[grid.bars < end].tolist()})
    while edges[-1] < max(end, first_bar + 1):
        edges.append(edges[-1] + grid.metre.beats)
    onset, offset, pitch = note_array(notes).T
    sharps = _sharps(pitch.round(), offset - onset)
    for name, written in parts.items():
        staves = _staves(name, written, sharps, edges, grid)
        for staff in staves:
            score.insert(0, staff)
        if len(staves) > 1:
            score.insert(0, music21.layout.StaffGroup(staves, symbol="brace"))
    mark = music21.tempo.MetronomeMark(number=round(grid.tempo), referent=grid.metre.quarters_per_beat)
    score.parts[0].getElementsByClass("Measure")[0].insert(0, mark)
    return _exported(score)
