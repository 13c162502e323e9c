"""Windows of real scores."""

import gzip
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from torchtimbre.io.note_files import read_notes
from torchtimbre.io.paths import PathLike, existing_file
from torchtimbre.mixing.lines import Line, Sketch
from torchtimbre.notes.note import Note, note_array

Piece = dict[str | None, np.ndarray]
"""Each instrument's notes."""

_SUFFIXES = (".mid", ".midi", ".rmi", ".csv", ".tsv", ".json", ".gz")
_COLLECTION_HEADER = b"piece,onset,offset,pitch,instrument"
_OVERLAP_SECONDS = 0.06  # notes that share less than this follow one another
_LONGEST_NOTE = 6.0
_SHORTEST_NOTE = 0.05
_DOUBLE_STOPS = 0.25  # a second voice with fewer notes than this share belongs to the first one's player
_CHORDAL_VOICES = 3
_SOLO_WEIGHT = 0.2  # ensembles teach more than solos


def _by_instrument(notes: Iterable[Note]) -> Piece:
    parts = defaultdict(list)
    for note in notes:
        parts[note.instrument].append(note)
    return {name: note_array(own) for name, own in parts.items()}


def _collection(rows: Iterable[bytes], path: Path) -> Iterator[Piece]:
    """Many pieces in one table, which may hold more notes than a recording can."""
    parts: dict[bytes, dict[str | None, list]] = defaultdict(lambda: defaultdict(list))
    for line, row in enumerate(rows, 2):
        try:
            if row.strip():
                piece, onset, offset, pitch, instrument = row.strip().split(b",")
                parts[piece][instrument.decode()].append((float(onset), float(offset), float(pitch)))
        except ValueError:
            raise ValueError(f"{path}, line {line}: expected {_COLLECTION_HEADER.decode()}") from None
    return ({name: np.array(notes) for name, notes in piece.items()} for piece in parts.values())


def _pieces(path: Path) -> Iterator[Piece]:
    if path.is_dir():
        for file in sorted(path.rglob("*")):
            if file.suffix.lower() in _SUFFIXES and not file.name.startswith("."):
                yield from _pieces(file)
        return
    with (gzip.open if path.suffix == ".gz" else open)(existing_file(path), "rb") as stream:
        if stream.readline().strip().removeprefix(b"\xef\xbb\xbf") == _COLLECTION_HEADER:
            yield from _collection(stream, path)
            return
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


class Scores:
    """MIDI files, note tables and folders of them."""

    def __init__(self, paths: Iterable[PathLike]) -> None:
        pieces = (piece for path in paths for piece in _pieces(Path(path)) if piece)
        self.pieces = [{name: own[own[:, 0].argsort(kind="stable")] for name, own in p.items()} for p in pieces]
        if not self.pieces:
            raise ValueError("scores must hold at least one note, got none")
        weights = np.array([_SOLO_WEIGHT if len(piece) == 1 else len(piece) ** 0.5 for piece in self.pieces])
        self._chances = weights / weights.sum()

    def window(self, rng: np.random.Generator, seconds: float) -> Sketch:
        """A random stretch of a random piece, in another key and tempo. Its first notes may start before 0."""
        piece = self.pieces[rng.choice(len(self.pieces), p=self._chances)]
        stretch, transposition = np.exp(rng.uniform(-0.2, 0.35)), rng.integers(-3, 4)
        anchors = list(piece.values())[rng.integers(len(piece))][:, 0]
        start = rng.choice(anchors) - rng.uniform(0, 0.3) * seconds / stretch
        lines = []
        for instrument, notes in piece.items():
            first, stop = notes[:, 0].searchsorted([start - _LONGEST_NOTE, start + seconds / stretch])
            own = (notes[first:stop] - [start, start, -transposition]) * [stretch, stretch, 1]
            own[:, 1] = own[:, 1].clip(own[:, 0] + _SHORTEST_NOTE, own[:, 0] + _LONGEST_NOTE)
            if len(own := own[own[:, 1] > 0]):
                lines += _lines(own, instrument)
        return Sketch(lines)
