"""Cutting tracks into notes."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from torchtimbre._checks import check_shape
from torchtimbre._numbers import check_positive, check_range
from torchtimbre.notes.note import Note, note_array
from torchtimbre.notes.tracking import Track, extend, follow, frames_of_f0

MIN_DURATION = 0.09
_ONSET_THRESHOLD = 0.5
_STRENGTH_THRESHOLD = 0.55
_SURE = 0.95  # strength plus onset strength, under which a note may be another's partial
_PARTIALS = (12, 19, 24, 28, 31, 34, 36)
_VIBRATO_SECONDS = 0.2
_STEP = 0.65  # semitones between two levels that count as different notes
_EXTENSION_SECONDS = 0.2


def _without_vibrato(pitch: np.ndarray, window: int) -> np.ndarray:
    return np.median(sliding_window_view(np.pad(pitch, window // 2, "reflect"), window), -1)


def _tuning(tracks: list[Track], window: int) -> float:
    """How far the whole recording lies from A = 440 Hz, in semitones from -0.5 to 0.5."""
    pitches = (_without_vibrato(np.array(track.points)[:, 0], window) for track in tracks)
    turns = sum(np.exp(2j * np.pi * pitch).sum() for pitch in pitches)
    return float(np.angle(turns) / (2 * np.pi))


def _onsets(onset: np.ndarray, shortest: int) -> list[int]:
    """Where the notes of a track start."""
    cuts = [0]
    for frame in np.flatnonzero(onset[: max(len(onset) - shortest + 1, 0)] > _ONSET_THRESHOLD):
        if frame - cuts[-1] >= shortest and onset[frame] >= onset[frame - 1 : frame + 2].max():
            # A slow attack is heard a little before it counts as struck, and that is no note of its own.
            is_lead_in = frame < 2 * shortest and onset[: max(frame - 1, 1)].max() < _ONSET_THRESHOLD
            cuts = [int(frame)] if is_lead_in else [*cuts, int(frame)]
    return cuts


def _steps(pitch: np.ndarray, shortest: int, window: int) -> list[int]:
    """Where the pitch moves to another semitone and stays there. Vibrato and passing bends do not count."""
    if np.ptp(pitch) < _STEP:
        return [0]
    smooth = _without_vibrato(pitch, window)
    edges = [*(np.flatnonzero(np.diff(smooth.round())) + 1), len(pitch)]
    cuts = [0]
    for start, stop in pairwise(edges):
        is_long = min(start - cuts[-1], stop - start) >= shortest
        if is_long and abs(np.median(smooth[start:stop]) - np.median(smooth[cuts[-1] : start])) > _STEP:
            cuts.append(int(start))
    return cuts


def _without_ghosts(notes: list[Note], doubtful: list[bool]) -> list[Note]:
    """Drop the doubtful notes that begin on a partial of a note which has only its own partials for company."""
    onset, offset, pitch = note_array(notes).T
    keep = np.ones(len(notes), bool)
    for index in sorted(np.flatnonzero(doubtful), key=lambda index: -pitch[index]):
        around = keep & (onset < onset[index] + 0.1) & (offset > onset[index] - 0.1)
        intervals = pitch[index] - pitch[around & (pitch != pitch[index])]
        if len(intervals) and (intervals.max() in _PARTIALS or intervals.max() > _PARTIALS[-1]):
            keep[index] = not np.isin(intervals.max() - intervals, (0, *_PARTIALS)).all()
    return [note for note, kept in zip(notes, keep) if kept]


def notes_of_tracks(tracks: Iterable[Track], frame_seconds: float, min_duration: float = MIN_DURATION) -> list[Note]:
    """Notes in order of onset. Their pitches are whole semitones in the recording's own tuning."""
    shortest = max(round(min_duration / frame_seconds), 1)
    window = int(_VIBRATO_SECONDS / frame_seconds) | 1
    tracks = [track for track in tracks if len(track.points) >= shortest]
    tuning = _tuning(tracks, window)
    notes = []
    doubtful = []
    for track in tracks:
        pitch, strength, onset = np.array(track.points).T
        pitch = pitch - tuning
        struck = pairwise([*_onsets(onset, shortest), len(pitch)])
        cuts = [first + step for first, stop in struck for step in _steps(pitch[first:stop], shortest, window)]
        for start, stop in pairwise([*cuts, len(pitch)]):
            key = round(float(np.median(pitch[start:stop])))
            if strength[start:stop].mean() > _STRENGTH_THRESHOLD and 0 <= key <= 127:
                times = (round(max(track.start + frame - 0.5, 0) * frame_seconds, 4) for frame in (start, stop))
                notes.append(Note(next(times), next(times), key))
                doubtful.append(np.median(strength[start:stop]) + onset[start : start + shortest].max() < _SURE)
    return sorted(_without_ghosts(notes, doubtful), key=lambda note: (note.onset, note.pitch))


def track_notes(
    f0: Tensor,
    *,
    sample_rate: float,
    hop_length: float,
    min_duration: float = MIN_DURATION,
    magnitude: Tensor | None = None,
) -> list[Note]:
    """The notes in any pitch layer's output, whichever source each frame's pitch lies in.

    Args:
        f0: `(sources, time)` in Hz, 0 where silent.
        sample_rate: of the audio, in Hz.
        hop_length: samples from one frame to the next.
        min_duration: the seconds that a note must last.
        magnitude: `(freq, time)`. With it, each note is extended to where its harmonics really start and end.

    Returns:
        The notes, with no instruments.
    """
    check_shape("f0", f0, "sources", "time")
    if f0.ndim != 2:
        raise ValueError(f"f0 must have shape (sources, time), got {tuple(f0.shape)}")
    check_positive("sample_rate", sample_rate)
    check_positive("hop_length", hop_length)
    check_range("min_duration", min_duration)
    step = hop_length / sample_rate
    tracks = [track for track in follow(frames_of_f0(f0.detach())) if len(track.points) >= round(min_duration / step)]
    if magnitude is not None:
        if magnitude.ndim != 2 or magnitude.shape[1] != f0.shape[1]:
            raise ValueError(f"magnitude must have shape (freq, {f0.shape[1]}), got {tuple(magnitude.shape)}")
        extend(tracks, magnitude.detach(), sample_rate, round(_EXTENSION_SECONDS / step))
    return notes_of_tracks(tracks, step, min_duration)
