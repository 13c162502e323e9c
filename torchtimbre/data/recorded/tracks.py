"""Recordings with their notes, decoded once and then read from disk an excerpt at a time."""

import io
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchtimbre.io.atomic import write_bytes

NOTE_FIELDS = np.dtype([("onset", "f8"), ("offset", "f8"), ("pitch", "f4"), ("instrument", "U40"), ("part", "i2")])
LONGEST_NOTE = 10.0  # seconds; an excerpt looks no further back for notes that still sound


class Track(NamedTuple):
    """One instrument alone, or a whole mix. Only this description stays in memory."""

    audio_file: Path
    notes_file: Path
    seconds: float
    instruments: tuple[str, ...]
    pitches: tuple[int, ...]
    """The distinct keys that it plays."""
    is_mix: bool
    collection: str
    song: str
    """Tracks of one song were played together."""

    @classmethod
    def open(cls, stem: Path, sample_rate: int, collection: str, song: str) -> "Track":
        """The track that `store_track` wrote."""
        audio_file, notes_file = track_files(stem)
        notes = np.load(notes_file)
        return cls(
            audio_file,
            notes_file,
            seconds=len(np.load(audio_file, mmap_mode="r")) / sample_rate,
            instruments=tuple(np.unique(notes["instrument"]).tolist()),
            pitches=tuple(np.unique(notes["pitch"].round().astype(int)).tolist()),
            is_mix=len(np.unique(notes["part"])) > 1,
            collection=collection,
            song=song,
        )

    def samples(self, first: int, count: int) -> np.ndarray:
        """So many samples, with silence where they lie outside the recording."""
        audio = np.load(self.audio_file, mmap_mode="r")
        inside = audio[max(first, 0) : max(first + count, 0)]
        excerpt = np.zeros(count, np.float32)
        excerpt[max(-first, 0) :][: len(inside)] = inside
        return excerpt

    def notes(self) -> np.ndarray:
        """Rows of `NOTE_FIELDS` in order of onset. They stay on disk."""
        return np.load(self.notes_file, mmap_mode="r")


def track_files(stem: Path) -> tuple[Path, Path]:
    return stem.with_suffix(".audio.npy"), stem.with_suffix(".notes.npy")


def store_track(stem: Path, audio: np.ndarray, notes: np.ndarray) -> None:
    """Write peak-normalised samples, and rows of `NOTE_FIELDS`."""
    for path, array in zip(track_files(stem), (audio.astype(np.float16), np.sort(notes, order="onset"))):
        content = io.BytesIO()
        np.save(content, array)
        write_bytes(path, content.getvalue())
