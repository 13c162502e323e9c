"""Reading a score from MIDI or MusicXML, with its parts, beats and bars."""

import os
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from torchtimbre._extras import require
from torchtimbre.instruments import CLASS_OF_PROGRAM, UNPITCHED, suggested_class
from torchtimbre.io.delimited import read_text
from torchtimbre.io.notes.midi_reading import MidiScore, is_midi, read_midi_score
from torchtimbre.io.notes.note_files import read_notes
from torchtimbre.io.paths import PathLike, existing_file
from torchtimbre.limits import MAX_NOTES, MAX_TEXT_BYTES
from torchtimbre.notes.note import Note
from torchtimbre.notes.score import Score
from torchtimbre.notes.timing.beat_grid import Metre

ScoreLike = PathLike | Iterable[Note] | Score

_QUARTER_SECONDS = 0.6  # where a score gives no tempo
_GRACE_QUARTERS = 0.1
_MOST_BEATS = 200_000
_SINGERS = ("soprano", "alto", "tenor", "baritone", "mezzo")


def _instruments(names: list[str], programs: list[int | None]) -> list[str | None]:
    """A part's name tells its instrument, or else its program. Programs that are all alike are only a default."""
    programs_tell = len(set(programs)) > 1
    return [
        suggested_class(name) or (CLASS_OF_PROGRAM.get(program) if programs_tell else None)
        for name, program in zip(names, programs)
    ]


def _numbered(parts: list[list[Note]], instruments: list[str | None]) -> list[Note]:
    notes = [
        Note(note.onset, note.offset, note.pitch, instrument, voice=number)
        for number, (part, instrument) in enumerate(zip(parts, instruments))
        for note in part
    ]
    return sorted(notes, key=lambda note: (note.onset, note.pitch))


def _grid(bars: list[tuple[float, float, Metre]]) -> tuple[np.ndarray, np.ndarray, str | None]:
    """From each bar's start, length and metre, in quarters. A short first bar is an upbeat."""
    beats: list[float] = []
    downbeats = []
    for number, (start, length, metre) in enumerate(bars):
        steps = np.arange(0, length - 1e-6, metre.quarters_per_beat)
        if number == 0 and length < metre.beats * metre.quarters_per_beat - 1e-6:
            beats += [time for time in start + length - metre.quarters_per_beat - steps[::-1] if time >= start - 1e-6]
        else:
            beats += list(start + steps)
            downbeats.append(start)
    commonest = Counter(metre for _, _, metre in bars if metre.upper <= 16 and 2 <= metre.lower <= 16).most_common(1)
    return np.array(beats), np.array(downbeats), str(commonest[0][0]) if commonest else None


def _midi_grid(midi: MidiScore) -> tuple[np.ndarray, np.ndarray, str | None]:
    bars = []
    changes = {0.0: (4, 4)} | dict(midi.signatures)
    for start, stop in pairwise([*sorted(changes), midi.quarters]):
        upper, lower = changes[start]
        length = 4 * upper / lower
        if upper and (stop - start) * lower < _MOST_BEATS:
            starts = np.arange(start, stop - 1e-6, length)
            bars += [(time, min(length, stop - time), Metre(upper, lower)) for time in starts]
    beats, downbeats, metre = _grid(bars)
    # A first bar with a signature of its own that is shorter than the next is an upbeat too.
    if len(bars) > 1 and bars[0][1] < bars[1][1] and len(downbeats) and downbeats[0] == 0:
        downbeats = downbeats[1:]
    return np.array([*map(midi.seconds, beats)]), np.array([*map(midi.seconds, downbeats)]), metre


def read_midi_grid(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """The beats and the downbeats of a MIDI file, in seconds."""
    return _midi_grid(read_midi_score(path, with_parts=False))[:2]


def _from_midi(path: Path) -> Score:
    midi = read_midi_score(path)
    named = _instruments([part.name for part in midi.parts], [part.program for part in midi.parts])
    instruments = [part.notes[0].instrument if part.is_ours else name for part, name in zip(midi.parts, named)]
    notes = _numbered([part.notes for part in midi.parts], instruments)
    return Score(notes, *_midi_grid(midi))


def _musicxml_text(path: Path) -> str:
    if not zipfile.is_zipfile(path):
        return read_text(path)
    with zipfile.ZipFile(path) as archive:
        scores = [x for x in archive.infolist() if x.filename.endswith("xml") and not x.filename.startswith("META-INF")]
        if not scores:
            raise ValueError("the archive holds no MusicXML; export it as .musicxml or .mxl")
        if scores[0].file_size > MAX_TEXT_BYTES:
            raise ValueError("it is too large")
        content = archive.read(scores[0])
    return content.decode("utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig", "replace")


def _part_notes(part: Any) -> list[Note]:
    """With times in quarters, at the pitch where they sound, and tied ones as one."""
    notes: list[Note] = []
    tied: dict[float, int] = {}
    for element in part.toSoundingPitch().flatten().notes:
        if "ChordSymbol" in element.classes:
            continue
        start = float(element.offset)
        stop = start + (float(element.quarterLength) or _GRACE_QUARTERS)
        for note in (x for x in getattr(element, "notes", [element]) if hasattr(x, "pitch")):
            pitch = float(np.clip(note.pitch.ps, 0, 127))
            tie = note.tie.type if note.tie else ""
            if tie in ("stop", "continue") and pitch in tied:
                notes[tied[pitch]] = replace(notes[tied[pitch]], offset=stop)
            else:
                tied[pitch] = len(notes)
                notes.append(Note(start, stop, pitch))
    return notes


def _from_musicxml(path: Path) -> Score:
    music21 = require("music21", "score")
    try:
        with warnings.catch_warnings(action="ignore"):
            written = music21.converter.parseData(_musicxml_text(path), format="musicxml")
            parts = [(part, notes) for part in written.parts if (notes := _part_notes(part))]
            bars = []
            metre = Metre(4, 4)
            for measure in parts[0][0].getElementsByClass("Measure") if parts else ():
                if signature := measure.timeSignature:
                    metre = Metre(signature.numerator, signature.denominator)
                bars.append((float(measure.offset), float(measure.duration.quarterLength), metre))
            marks = [
                (float(x.offset), x.getQuarterBPM()) for x in written.flatten().getElementsByClass("MetronomeMark")
            ]
    except Exception as error:  # music21 lets its parser's own errors through
        raise ValueError(f"{path}: not readable as MusicXML ({' '.join(str(error).split()):.120})") from None
    tempi = {time: 60 / tempo for time, tempo in marks if tempo}
    quarters = np.array([*sorted({0.0, *tempi}), 1e7])
    lengths = [tempi.get(time, next(iter(tempi.values()), _QUARTER_SECONDS)) for time in quarters[:-1]]
    times = np.append(0, np.cumsum(np.diff(quarters) * lengths))

    def seconds(quarter: Any) -> Any:
        return np.interp(quarter, quarters, times)

    players = [part.getInstrument(returnDefault=True) for part, _ in parts]
    names = [f"{part.partName or ''}" for part, _ in parts]
    instruments = _instruments(names, [player.midiProgram for player in players])
    instruments = ["voice" if name.strip().lower() in _SINGERS else x for name, x in zip(names, instruments)]
    timed = [[Note(float(seconds(n.onset)), float(seconds(n.offset)), n.pitch) for n in notes] for _, notes in parts]
    beats, downbeats, commonest = _grid(bars)
    return Score(_numbered(timed, instruments), seconds(beats), seconds(downbeats), commonest)


def _from_notes(notes: Any) -> Score:
    """Each instrument is a part, or each voice of notes that have no instrument."""
    parts: dict[tuple, list[Note]] = {}
    for note in notes:
        if not isinstance(note, Note):
            raise ValueError(f"score must be a path or a list of Note, got a list with {type(note).__name__}")
        if (note.instrument or "").lower() not in UNPITCHED:
            parts.setdefault((note.instrument, None if note.instrument else note.voice), []).append(note)
    numbered = _numbered(list(parts.values()), [instrument for instrument, _ in parts])
    beats, downbeats = (np.array(getattr(notes, name, ()), float) for name in ("beats", "downbeats"))
    return Score(numbered, beats, downbeats, getattr(notes, "metre", None))


def read_score(source: ScoreLike) -> Score:
    """From MIDI, MusicXML, any note file, or a list of `Note`. The content tells which."""
    if isinstance(source, Score):
        return source
    if not isinstance(source, str | os.PathLike):
        score = _from_notes(source)
    else:
        with existing_file(source).open("rb") as stream:
            head = stream.read(4096)
        if is_midi(head):
            score = _from_midi(Path(source))
        elif head.startswith(b"PK") or b"<score-" in head.replace(b"\0", b""):
            score = _from_musicxml(Path(source))
        else:
            score = _from_notes(read_notes(source))
    name = source if isinstance(source, str | os.PathLike) else "score"
    if not 0 < len(score.notes) <= MAX_NOTES:
        raise ValueError(f"{name}: must have from 1 to {MAX_NOTES:,} pitched notes, got {len(score.notes):,}")
    return score
