"""Scoring what was heard in one recording against its annotations."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torchtimbre.data.recorded.annotated import Annotated, summed
from torchtimbre.evaluation import metrics
from torchtimbre.evaluation.report import RecordingScore
from torchtimbre.functional.units import hz_to_midi
from torchtimbre.instruments import OTHER, UNPITCHED, class_of
from torchtimbre.io.delimited import is_number, parse_number, read_text, split_rows
from torchtimbre.io.notes.stroke_tables import read_strokes
from torchtimbre.notes.note import Note
from torchtimbre.recognition.separation import separate


class Truth(NamedTuple):
    """As far as it is known, in the model's names."""

    notes: list[Note] | None
    line_up: frozenset[str] | None
    absent: frozenset[str] | None = None
    """Where the line-up may not be whole: those that are known not to play."""


def as_class(name: str, classes: Sequence[str]) -> str:
    """An instrument that the model lacks is `other` if it has that class."""
    if name.lower() in UNPITCHED:
        return name
    index = class_of(name, classes)
    return classes[index] if index >= 0 else OTHER if OTHER in classes else name


def read_truth(recording: Annotated, classes: Sequence[str], columns: str | None = None) -> Truth:
    names = recording.instruments
    line_up = None if names is None else frozenset(as_class(n, classes) for n in names if n.lower() not in UNPITCHED)
    absent = None if recording.absent is None else frozenset(recording.absent).intersection(classes)
    if recording.notes is None:
        return Truth(None, line_up, absent)
    notes = recording.read_notes(columns)
    known = {note.instrument: as_class(note.instrument, classes) for note in notes if note.instrument}
    soloist = next(iter(line_up)) if line_up and len(line_up) == 1 else None
    notes = [replace(note, instrument=soloist or known.get(note.instrument or "")) for note in notes]
    return Truth(notes, line_up if line_up is not None else frozenset(known.values()) or None, absent)


def _f0_frames(path: Path) -> tuple[np.ndarray, list[np.ndarray]]:
    rows = [row.cells for row in split_rows(read_text(path), path) if is_number(row.cells[0])]
    numbers = [np.array([parse_number(cell, "F0") for cell in cells if is_number(cell)]) for cells in rows]
    return np.array([row[0] for row in numbers]), [
        hz_to_midi(torch.from_numpy(row[1:][row[1:] > 0])).numpy() for row in numbers
    ]


def score_found(
    score: RecordingScore, recording: Annotated, truth: list[Note] | None, found: Sequence[Note], tolerance: float
) -> None:
    """Add to `score` what was found from audio alone."""
    score.shares = metrics.time_shares(found)
    score.chances = dict(getattr(found, "line_up", {}))
    for name, label in recording.same_label:
        if name in score.shares:
            score.shares[label] = score.shares.get(label, 0) + score.shares.pop(name)
        if name in score.chances:
            score.chances[label] = max(score.chances.get(label, 0), score.chances.pop(name))
    score.instrument_seconds = metrics.covered_seconds([note for note in found if note.instrument not in (None, OTHER)])
    if recording.strokes:
        score.strokes = metrics.count_strokes(read_strokes(recording.strokes), getattr(found, "strokes", ()))
    if truth is None:
        return
    pairs = metrics.match_notes(truth, found, tolerance)
    score.notes = metrics.Matches(len(pairs), len(found), len(truth))
    score.notes_with_offsets = metrics.count_notes(truth, found, tolerance, with_offsets=True)
    if any(note.instrument for note in truth):
        score.notes_with_instruments = metrics.count_named_notes(truth, found, tolerance)
    for true, index in pairs:
        score.found.add(truth[true].instrument, found[index])
    times = metrics.frame_times(score.seconds)
    times, frames = _f0_frames(recording.f0) if recording.f0 else (times, metrics.sounding_pitches(truth, times))
    score.frames = metrics.match_frames(frames, metrics.sounding_pitches(found, times))


def score_stems(
    recording: Annotated, transcripts: Sequence[Sequence[Note]], classes: Sequence[str], device: torch.device
) -> list[dict[str, float]]:
    """For each transcript, the SDR of each true part, in one channel. A part that gets no stem scores 0 dB."""
    files = defaultdict(list)
    for path, instrument in recording.stems:
        if instrument:
            files[as_class(instrument, classes)].append(path)
    mix = recording.read_mix()
    audio = mix.audio.mean(0)
    truths = {name: summed(paths, mix.sample_rate)[: len(audio)].numpy() for name, paths in files.items()}
    scores = []
    for notes in transcripts:
        stems = separate(audio, notes, sample_rate=mix.sample_rate, device=device)
        scores.append(
            {
                name: metrics.sdr_db(truth, stems[name][: len(truth)].numpy()) if name in stems else 0.0
                for name, truth in truths.items()
                if truth.any()
            }
        )
    return scores
