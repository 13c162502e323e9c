"""The stage that takes a recording's notes from its score."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from torchtimbre.instruments import class_of
from torchtimbre.models.base import PitchModel
from torchtimbre.models.keys import LOWEST_PITCH
from torchtimbre.notes.decoding import MAP_STEPS
from torchtimbre.notes.following.alignment import Alignment, Run, align_notes
from torchtimbre.notes.note import Note, note_array
from torchtimbre.notes.score import Score
from torchtimbre.notes.transcript import tuning_of
from torchtimbre.recognition.inputs import about, warn
from torchtimbre.recognition.stage_values import HeardNote, Job, Recording
from torchtimbre.recognition.stages.checking import say_moved
from torchtimbre.recognition.stages.finding import key_maps

_TUNING_FRAMES = 20_000  # the most that are looked at
_POOR_AGREEMENT = 0.4  # of fit × coverage × likeness; another piece can do well by one, but not by all
_POOR_COVERAGE = 0.5
_SHORT_RUNS = 4.0  # mean seconds between jumps; another piece fits only in scraps
_SHORTEST_BEAT = 0.08
_WRONG_PIECE = "is it the score of another piece?"


def _tuning(maps: np.ndarray) -> float:
    some = maps[:, :, :: maps.shape[2] // _TUNING_FRAMES + 1]
    cells = some[:, some[0] > 0] * MAP_STEPS[:, None]
    return tuning_of(cells[2], expit(cells[0]))


def _report(alignment: Alignment, score: Score, tuning: float, frame_seconds: float) -> None:
    runs = alignment.runs
    if not runs:
        raise ValueError(f"no part of the score is heard in the recording; {_WRONG_PIECE}")
    mean_seconds = np.mean([np.ptp(run.onsets) for run in runs]) * frame_seconds
    if (
        alignment.fit * alignment.coverage * alignment.likeness < _POOR_AGREEMENT
        or alignment.coverage < _POOR_COVERAGE
        or (len(runs) > 2 and mean_seconds < _SHORT_RUNS)
    ):
        warn(
            f"the score does not fit the recording: it follows {alignment.coverage:.0%} of the music, in {len(runs)} "
            f"stretches, and {alignment.fit:.0%} of those notes are heard; {_WRONG_PIECE}"
        )
        return
    by_part = {note.voice: (note.instrument, shift) for note, shift in zip(score.notes, alignment.shifts.tolist())}
    if len({shift for _, shift in by_part.values()}) == 1:
        if shift := int(alignment.shifts[0]):
            say_moved("the score's notes", shift, tuning)
        return
    for part, (instrument, shift) in by_part.items():
        if shift:
            say_moved(f"the notes of the score's {instrument or f'part {(part or 0) + 1}'}", shift, tuning)


def _times(written: np.ndarray, runs: list[Run], onsets: np.ndarray, frame_seconds: float) -> np.ndarray:
    """When the beats at these written times are played, in each run that holds them."""
    times = []
    for run in runs:
        first, last = onsets[run.rows[[0, -1]]]
        following = onsets[min(onsets.searchsorted(last + 0.02), len(onsets) - 1)]
        inside = written[(written > first - 0.01) & (written < max(following - 0.01, last + 0.01))]
        times.append(run.frames_at(inside) * frame_seconds)
    return np.concatenate(times).round(3)


def _table(score: Score) -> np.ndarray:
    """Rows of onset, offset and key, from the first note."""
    start = score.notes[0].onset
    return note_array(score.notes) - [start, start, LOWEST_PITCH]


def _align(score: Score, maps: np.ndarray, frame_seconds: float) -> Alignment:
    return align_notes(maps, _table(score), np.array([note.voice for note in score.notes]), frame_seconds)


def _written_for(note: Note, job: Job) -> str | None:
    """The score's instrument, unless the user says that it does not play. Then the part is named by ear."""
    name = note.instrument
    if name is None or class_of(name, job.exclude) >= 0:
        return None
    return name if job.instruments is None or class_of(name, list(job.instruments)) >= 0 else None


def _aligned(recording: Recording, score: Score, maps: np.ndarray, frame_seconds: float) -> Recording:
    tuning = _tuning(maps)
    tried = ((reading, _align(reading, maps, frame_seconds)) for reading in score.readings or [score])
    score, alignment = max(tried, key=lambda pair: pair[1].likeness)
    table = _table(score)
    start = score.notes[0].onset
    with about(recording.job.name):
        _report(alignment, score, tuning, frame_seconds)
    seconds = recording.job.seconds
    notes = []
    for run in alignment.runs:
        for row, first, stop in zip(run.rows, run.onsets * frame_seconds, run.offsets * frame_seconds):
            note = score.notes[row]
            pitch = min(max(note.pitch + int(alignment.shifts[row]), 0), 127)
            onset = round(min(float(first), max(seconds - frame_seconds, 0)), 4)
            offset = round(min(float(stop), seconds), 4)
            sounding = min(max(round(pitch) + tuning, 0), 127)
            named = _written_for(note, recording.job)
            notes.append(HeardNote(onset, offset, pitch, sounding_pitch=sounding, part=note.voice, written_for=named))
    beats = _times(score.beats - start, alignment.runs, table[:, 0], frame_seconds)
    beats = np.sort(beats[(beats >= 0) & (beats < seconds)])
    beats = beats[np.diff(beats, prepend=-1) > _SHORTEST_BEAT]
    downbeats = np.intersect1d(_times(score.downbeats - start, alignment.runs, table[:, 0], frame_seconds), beats)
    notes.sort(key=lambda note: (note.onset, note.pitch))
    return replace(
        recording, notes=notes, tuning=tuning, beats=beats.tolist(), downbeats=downbeats.tolist(), metre=score.metre
    )


def align_scores(recordings: list[Recording], finder: PitchModel) -> list[Recording]:
    """Give each recording that has a score that score's notes, as they are played, and its beats."""
    scored = [recording for recording in recordings if recording.job.score]
    maps = dict(zip(scored, key_maps([recording.job.audio for recording in scored], finder)))
    frame_seconds = finder.hop_length / finder.sample_rate
    return [
        _aligned(recording, score, maps[recording], frame_seconds) if (score := recording.job.score) else recording
        for recording in recordings
    ]
