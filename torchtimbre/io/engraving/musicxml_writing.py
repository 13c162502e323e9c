"""Notes as a score, through music21. The rhythm is approximate."""

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchtimbre._extras import require
from torchtimbre.instruments import DRUM_KIT, program_for
from torchtimbre.io.engraving.measures import measures
from torchtimbre.io.engraving.staves import MIDDLE_C, STAVES, Staff, class_of_part, staff_of
from torchtimbre.notes.key_signatures import likeliest_sharps, parse_key
from torchtimbre.notes.note import Note, note_array
from torchtimbre.notes.stroke import DRUM_KEYS, Stroke
from torchtimbre.notes.timing.beat_grid import Grid
from torchtimbre.notes.timing.rhythm import Chord, drum_chords, in_lines, in_voices, quantised

_WRITTEN_AN_OCTAVE_UP = ("double_bass", "electric_bass")
_CHANNELS = 15  # of MIDI, without the drums'
_LOWEST_PITCH = 13  # that can be spelled in any key, since MusicXML's octaves start at 0


def check_available() -> Any:
    return require("music21", "score")


def _player(name: str, style: Staff) -> Any:
    music21 = check_available()
    player = getattr(music21.instrument, style.instrument)()
    player.partName = player.instrumentName = name.replace("_", " ")
    player.partAbbreviation = player.instrumentAbbreviation = style.abbreviation
    player.midiProgram = program_for(name)
    if class_of_part(name) in _WRITTEN_AN_OCTAVE_UP:
        player.transposition = music21.interval.Interval("P-8")
    return player


def _staff(player: Any, bars: list[Any], clef: str, is_one_of_two: bool = False) -> Any:
    music21 = check_available()
    bars[0].clef = music21.clef.clefFromString(clef)
    bars[-1].rightBarline = "final"
    staff = music21.stream.PartStaff() if is_one_of_two else music21.stream.Part()
    staff.partName = player.partName
    staff.atSoundingPitch = False
    staff.insert(0, player)
    staff.append(bars)
    return staff


def _staves(name: str, notes: list[Chord], sharps: int, edges: list[int], grid: Grid) -> list[Any]:
    """At written pitch. Where a transposing part's key would have over six sharps or flats, it is respelled."""
    style = staff_of(name, [note.pitches[0] for note in notes] or [MIDDLE_C])
    hands = {style.clef: notes}
    if not style.clef:
        hands = {"treble": [], "bass": []}
        for note in notes:
            hands["treble" if note.pitches[0] >= MIDDLE_C else "bass"].append(note)
    staves = []
    for clef, sounding in hands.items():
        player = _player(name, style)
        up = -player.transposition.semitones if player.transposition else 0
        key = (sharps + 7 * up + 5) % 12 - 5 if up % 12 else sharps
        written = [note._replace(pitches=(note.pitches[0] + up,)) for note in sounding]
        voices = in_lines(written) if style.plays_one_note else in_voices(written)
        bars = measures(voices, edges, grid.metre, key, has_upbeat=grid.bars[0] > edges[0])
        bars[0].keySignature = check_available().key.KeySignature(key)
        staves.append(_staff(player, bars, clef, len(hands) > 1))
    return staves


def _drum_staff(chords: list[Chord], edges: list[int], grid: Grid) -> Any:
    player = check_available().instrument.UnpitchedPercussion()
    player.partName = player.instrumentName = DRUM_KIT
    player.partAbbreviation = "Dr."
    return _staff(player, measures([chords], edges, grid.metre, None, grid.bars[0] > edges[0]), "percussion")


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

    def place(name: str) -> tuple[int, str]:
        return list(STAVES).index(class_of_part(name)), name

    is_compound = grid.metre.units_per_beat == 3
    return {
        name: quantised(start[rows[name]], stop[rows[name]], pitch[rows[name]], is_compound)
        for name in sorted(rows, key=place)
    }


def _written_strokes(strokes: Sequence[Stroke], grid: Grid) -> list[Chord]:
    if not strokes:
        return []
    time, key = np.array([(stroke.time, DRUM_KEYS[stroke.drum]) for stroke in strokes]).T
    return drum_chords(grid.position(time), key, is_compound=grid.metre.units_per_beat == 3)


def score_of_notes(notes: Sequence[Note], grid: Grid, title: str, key: str | None = None) -> bytes:
    """One part for each instrument, and one for a transcript's strokes. The default `key` is the best fit."""
    music21 = check_available()
    score = music21.stream.Score()
    score.metadata = music21.metadata.Metadata(
        title=_printable(title), composer="transcribed by torchtimbre; the rhythm is approximate"
    )
    drums = _written_strokes(getattr(notes, "strokes", ()), grid)
    parts = _written_parts(notes, grid) or ({} if drums else {"unknown": []})
    everything = [chord for part in (*parts.values(), drums) for chord in part]
    end = max((math.ceil(chord.stop) for chord in everything), default=1)
    first_bar = int(grid.bars[0])
    # A first note that is played early may be written on the bar line, and then there is no upbeat.
    has_upbeat = any(chord.start < first_bar for chord in everything)
    edges = sorted({0 if has_upbeat else first_bar, first_bar, *grid.bars[grid.bars < end].tolist()})
    while edges[-1] < max(end, first_bar + 1):
        edges.append(edges[-1] + grid.metre.beats)
    onset, offset, pitch = note_array(notes).T
    sharps = parse_key(key)[0] if key else likeliest_sharps(pitch.round(), offset - onset)
    for name, written in parts.items():
        staves = _staves(name, written, sharps, edges, grid)
        for staff in staves:
            score.insert(0, staff)
        if len(staves) > 1:
            score.insert(0, music21.layout.StaffGroup(staves, symbol="brace"))
    if drums:
        score.insert(0, _drum_staff(drums, edges, grid))
    mark = music21.tempo.MetronomeMark(number=round(grid.tempo), referent=grid.metre.quarters_per_beat)
    score.parts[0].getElementsByClass("Measure")[0].insert(0, mark)
    return _exported(score)
