"""Reading a score from MIDI or MusicXML, with its parts, beats and bars."""

import os
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from torchtimbre.instruments import UNPITCHED
from torchtimbre.io.notes.midi_reading import MidiScore, is_midi, read_midi_score
from torchtimbre.io.notes.note_files import read_notes
from torchtimbre.io.paths import PathLike, existing_file
from torchtimbre.io.scores.bar_grid import Span, beats_of_bars
from torchtimbre.io.scores.musicxml_reading import read_musicxml
from torchtimbre.io.scores.part_names import PartLabel, instruments_of
from torchtimbre.limits import MAX_NOTES
from torchtimbre.notes.note import Note
from torchtimbre.notes.score import Score, check_length
from torchtimbre.notes.timing.beat_grid import Metre

ScoreLike = PathLike | Iterable[Note] | Score

_MOST_BEATS = 200_000


def _numbered(parts: list[list[Note]], instruments: list[str | None]) -> list[Note]:
    notes = [
        Note(note.onset, note.offset, note.pitch, instrument, voice=number)
        for number, (part, instrument) in enumerate(zip(parts, instruments))
        for note in part
    ]
    return sorted(notes, key=lambda note: (note.onset, note.pitch))


def _midi_grid(midi: MidiScore) -> tuple[np.ndarray, np.ndarray, str | None]:
    bars = []
    changes = {0.0: (4, 4)} | dict(midi.signatures)
    for start, stop in pairwise([*sorted(changes), midi.quarters]):
        upper, lower = changes[start]
        length = 4 * upper / lower
        if upper and (stop - start) * lower < _MOST_BEATS:
            starts = np.arange(start, stop - 1e-6, length)
            bars += [Span(time, min(length, stop - time), Metre(upper, lower)) for time in starts]
    beats, downbeats, metre = beats_of_bars(bars)
    # A first bar with a signature of its own that is shorter than the next is an upbeat too.
    if len(bars) > 1 and bars[0].length < bars[1].length and len(downbeats) and downbeats[0] == 0:
        downbeats = downbeats[1:]
    return np.array([*map(midi.seconds, beats)]), np.array([*map(midi.seconds, downbeats)]), metre


def read_midi_grid(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """The beats and the downbeats of a MIDI file, in seconds."""
    return _midi_grid(read_midi_score(path, with_parts=False))[:2]


def _check_notes(name: object, notes: list[Note]) -> None:
    if not 0 < len(notes) <= MAX_NOTES:
        raise ValueError(f"{name}: must have from 1 to {MAX_NOTES:,} pitched notes, got {len(notes):,}")
    try:
        check_length(max(note.offset for note in notes))
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _from_midi(path: Path) -> Score:
    midi = read_midi_score(path)
    _check_notes(path, [note for part in midi.parts for note in part.notes])
    named = instruments_of([PartLabel(part.name, part.program) for part in midi.parts])
    instruments = [part.notes[0].instrument if part.is_ours else name for part, name in zip(midi.parts, named)]
    notes = _numbered([part.notes for part in midi.parts], instruments)
    return Score(notes, *_midi_grid(midi))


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
            score = read_musicxml(Path(source))
        else:
            score = _from_notes(read_notes(source))
    _check_notes(source if isinstance(source, str | os.PathLike) else "score", score.notes)
    return score
