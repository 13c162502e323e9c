"""Windows of real scores."""

import gzip
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from torchtimbre.instruments import DRUM_KIT
from torchtimbre.io.notes.midi_reading import is_midi, read_midi_parts
from torchtimbre.io.notes.note_files import read_notes
from torchtimbre.io.paths import PathLike, existing_file
from torchtimbre.mixing.generator import weighted_index
from torchtimbre.mixing.music.lines import Line, Role, Sketch, polyphony
from torchtimbre.notes.note import Note, note_array

Piece = list[tuple[str | None, np.ndarray]]
"""Each part's instrument, and its notes in order of onset."""

_SUFFIXES = (".mid", ".midi", ".rmi", ".csv", ".tsv", ".json", ".gz")
_COLLECTION_HEADER = b"piece,onset,offset,pitch,instrument"
_OVERLAP_SECONDS = 0.06  # notes that share less than this follow one another
_LONGEST_NOTE = 6.0
_SHORTEST_NOTE = 0.05
_DOUBLE_STOPS = 0.25  # a second voice with fewer notes than this share belongs to the first one's player
_CHORDAL_VOICES = 3
_SOLO_WEIGHT = 0.2  # ensembles teach more than solos
_BASSES = ("electric_bass", "double_bass", "tuba")
_HIGHEST_BASS = 45  # the median pitch of a band's line
_CHORDAL_POLYPHONY = 1.6
_MOST_BAND_LINES = 6
_MOST_NOTES_PER_SECOND = 30  # of one line; more are a tremolo or an effect


def _piece(parts: Iterable[tuple[str | None, np.ndarray]]) -> Piece:
    return [(name, notes[notes[:, 0].argsort(kind="stable")]) for name, notes in parts]


def _by_instrument(notes: Iterable[Note]) -> Piece:
    parts = defaultdict(list)
    for note in notes:
        parts[note.instrument].append(note)
    return _piece((name, note_array(part)) for name, part in parts.items())


def _collection(rows: Iterable[bytes], path: Path) -> Iterator[Piece]:
    """Many pieces in one table, which may hold more notes than a recording can. "violin#2" is a second violin."""
    pieces: dict[bytes, dict[str, list]] = defaultdict(lambda: defaultdict(list))
    for line, row in enumerate(rows, 2):
        try:
            if row.strip():
                piece, onset, offset, pitch, part = row.strip().split(b",")
                pieces[piece][part.decode()].append((float(onset), float(offset), float(pitch)))
        except ValueError:
            raise ValueError(f"{path}, line {line}: expected {_COLLECTION_HEADER.decode()}") from None
    for parts in pieces.values():
        yield _piece((name.partition("#")[0] or None, np.array(notes)) for name, notes in parts.items())


def _read_pieces(path: Path, by_track: bool) -> Iterator[Piece]:
    if path.is_dir():
        for file in sorted(path.rglob("*")):
            if file.suffix.lower() in _SUFFIXES and not file.name.startswith("."):
                yield from _read_pieces(file, by_track)
        return
    with (gzip.open if path.suffix == ".gz" else open)(existing_file(path), "rb") as stream:
        first_line = stream.readline()
        if first_line.strip().removeprefix(b"\xef\xbb\xbf") == _COLLECTION_HEADER:
            yield from _collection(stream, path)
            return
    if by_track and is_midi(first_line):
        yield _piece((part[0].instrument, note_array(part)) for part in read_midi_parts(path, drums=True))
    else:
        yield _by_instrument(read_notes(path))


def _voices(notes: np.ndarray) -> list[np.ndarray]:
    """The notes in as few lines as hold one at a time, the upper line first."""
    voices: list[list[np.ndarray]] = []
    for note in notes[np.lexsort((-notes[:, 2], (notes[:, 0] / _OVERLAP_SECONDS).round()))]:
        free = [voice for voice in voices if voice[-1][1] - note[0] < _OVERLAP_SECONDS]
        if free:
            min(free, key=lambda voice: abs(voice[-1][2] - note[2])).append(note)
        else:
            voices.append([note])
    return [np.array(voice) for voice in voices]


def _lines(notes: np.ndarray, instrument: str | None) -> list[Line]:
    if instrument in ("piano", "harpsichord"):
        return [Line(notes, "chords", instrument)]
    voices = _voices(notes)
    busy = [voice for voice in voices if len(voice) > _DOUBLE_STOPS * len(voices[0])]
    if len(busy) >= _CHORDAL_VOICES + (instrument is not None):
        return [Line(notes, "chords", instrument)]
    return [Line(voice, "melody", instrument) for voice in (busy if len(busy) > 1 else [notes])]


def _band_line(notes: np.ndarray, instrument: str | None) -> Line:
    role: Role = "melody"
    if polyphony(notes) > _CHORDAL_POLYPHONY:
        role = "chords"
    elif instrument in _BASSES or np.median(notes[:, 2]) <= _HIGHEST_BASS:
        role = "bass"
    return Line(notes, role, instrument)


def _window(rng: np.random.Generator, piece: Piece, seconds: float) -> Piece:
    """A random stretch in another key and tempo. Its first notes may start before 0."""
    stretch = np.exp(rng.uniform(-0.2, 0.35))
    transposition = rng.integers(-3, 4)
    _, leading = piece[rng.integers(len(piece))]
    start = leading[rng.integers(len(leading)), 0] - rng.uniform(0, 0.3) * seconds / stretch
    parts = []
    for instrument, notes in piece:
        first, stop = notes[:, 0].searchsorted([start - _LONGEST_NOTE, start + seconds / stretch])
        onset, offset = (notes[first:stop, :2].T - start) * stretch
        offset = offset.clip(onset + _SHORTEST_NOTE, onset + _LONGEST_NOTE)
        pitch = notes[first:stop, 2] + (0 if instrument == DRUM_KIT else transposition)
        if (offset > 0).any():
            parts.append((instrument, np.column_stack([onset, offset, pitch])[offset > 0]))
    return parts


def chamber_sketch(parts: Piece) -> Sketch:
    """The voices of each instrument as lines."""
    return Sketch([line for name, notes in parts if name != DRUM_KIT for line in _lines(notes, name)])


def band_sketch(rng: np.random.Generator, parts: Piece, seconds: float) -> Sketch:
    """Some of the parts, with one bass, and the first melody as the lead."""
    strokes = [notes for name, notes in parts if name == DRUM_KIT]
    lines: list[Line] = []
    for index in rng.permutation(len(parts)):
        name, notes = parts[index]
        if name == DRUM_KIT or len(notes) > _MOST_NOTES_PER_SECOND * max(seconds, 1):
            continue
        line = _band_line(notes, name)
        roles = [earlier.role for earlier in lines]
        if line.role == "melody" and "lead" not in roles:
            line = line._replace(role="lead", instrument=None)
        if line.role != "bass" or "bass" not in roles:
            lines.append(line)
    lines.sort(key=lambda line: line.role not in ("lead", "bass"))
    return Sketch(lines[:_MOST_BAND_LINES], strokes=np.concatenate(strokes) if strokes else None)


class Scores:
    """MIDI files, note tables and folders of them. In those of `bands`, each track is a part, the drummer's too."""

    def __init__(self, paths: Iterable[PathLike], bands: bool = False) -> None:
        pieces = [piece for path in paths for piece in _read_pieces(Path(path), bands) if piece]
        self.drum_solos = [piece for piece in pieces if all(name == DRUM_KIT for name, _ in piece)]
        self.pieces = [piece for piece in pieces if any(name != DRUM_KIT for name, _ in piece)]
        if not pieces or not (self.pieces or bands):
            raise ValueError("scores must hold at least one note, got none")
        self._weights = np.array([_SOLO_WEIGHT if len(piece) == 1 else len(piece) ** 0.5 for piece in self.pieces])

    def window(self, rng: np.random.Generator, seconds: float) -> Sketch:
        """A stretch of a random piece."""
        parts = _window(rng, self.pieces[weighted_index(rng, self._weights)], seconds)
        return chamber_sketch(parts)

    def band_window(self, rng: np.random.Generator, seconds: float) -> Sketch:
        """The same for a band."""
        parts = _window(rng, self.pieces[weighted_index(rng, self._weights)], seconds)
        return band_sketch(rng, parts, seconds)

    def drum_solo(self, rng: np.random.Generator, seconds: float) -> np.ndarray | None:
        """A stretch of a piece that has only drums, if there is one."""
        if not self.drum_solos:
            return None
        parts = _window(rng, self.drum_solos[rng.integers(len(self.drum_solos))], seconds)
        return np.concatenate([notes for _, notes in parts]) if parts else None
