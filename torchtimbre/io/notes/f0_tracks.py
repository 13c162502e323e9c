"""Notes from frames of F0."""

import math

import numpy as np

from torchtimbre.notes.note import Note

_SHORTEST_NOTE = 0.05


def frame_step(times: np.ndarray) -> float:
    return float(np.median(np.diff(times))) if len(times) > 1 else math.inf


def notes_of_track(times: np.ndarray, f0: np.ndarray, instrument: str | None) -> list[Note]:
    """`times` rise, and `f0` is in Hz, 0 where silent."""
    # Only F0 tracks need PyTorch, and other tables should not wait for it.
    import torch

    from torchtimbre.notes.segmentation import track_notes

    step = frame_step(times)
    # Silent frames may have been left out, so each jump in time gets two of them.
    jumps = np.repeat(np.flatnonzero(np.diff(times) > 2.5 * step) + 1, 2)
    f0 = np.insert(f0, jumps, 0)
    times = np.insert(times, jumps, times[jumps - 1] + step)
    notes = []
    for note in track_notes(
        torch.from_numpy(f0)[None], sample_rate=1 / step, hop_length=1, min_duration=_SHORTEST_NOTE
    ):
        first = times[math.ceil(note.onset / step)]
        last = times[min(int(note.offset / step), len(times) - 1)]
        notes.append(Note(round(float(first), 6), round(float(last + step), 6), note.pitch, instrument))
    return notes
