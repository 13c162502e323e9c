"""Scoring a model on annotated recordings."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import distributed
from tqdm import tqdm

from torchtimbre._numbers import check_positive
from torchtimbre.data.recorded.annotated import Annotated, list_annotated
from torchtimbre.evaluation import metrics
from torchtimbre.evaluation.report import RecordingScore, RecordingsReport
from torchtimbre.functional.units import hz_to_midi
from torchtimbre.instruments import OTHER, UNPITCHED, class_of
from torchtimbre.io.delimited import is_number, parse_number, read_text, split_rows
from torchtimbre.io.paths import PathLike
from torchtimbre.models.base import SAMPLE_RATE, PitchModel, Recogniser
from torchtimbre.notes.note import Note
from torchtimbre.notes.transcript import Transcript
from torchtimbre.recognition.grouping import in_groups
from torchtimbre.recognition.identification import as_recogniser, make_job, make_pipeline
from torchtimbre.recognition.inputs import Device, class_indices
from torchtimbre.recognition.stage_values import Job


def _as_class(name: str, classes: Sequence[str]) -> str:
    """An instrument that the model lacks is `other` if it has that class."""
    index = class_of(name, classes)
    return classes[index] if index >= 0 else OTHER if OTHER in classes else name


def read_truth(
    recording: Annotated, classes: Sequence[str], columns: str | None = None
) -> tuple[list[Note] | None, frozenset[str] | None]:
    """The notes and the line-up, as far as they are known, in the model's names."""
    names = recording.instruments
    line_up = None if names is None else frozenset(_as_class(n, classes) for n in names if n.lower() not in UNPITCHED)
    if recording.notes is None:
        return None, line_up
    notes = recording.read_notes(columns)
    known = {note.instrument: _as_class(note.instrument, classes) for note in notes if note.instrument}
    soloist = next(iter(line_up)) if line_up and len(line_up) == 1 else None
    notes = [replace(note, instrument=soloist or known.get(note.instrument or "")) for note in notes]
    return notes, line_up if line_up is not None else frozenset(known.values()) or None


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
    score.chances = getattr(found, "line_up", {})
    score.instrument_seconds = metrics.covered_seconds([note for note in found if note.instrument not in (None, OTHER)])
    if truth is None:
        return
    pairs = metrics.match_notes(truth, found, tolerance)
    score.notes = metrics.Matches(len(pairs), len(found), len(truth))
    for true, index in pairs:
        score.found.add(truth[true].instrument, found[index])
    times = metrics.frame_times(score.seconds)
    times, frames = _f0_frames(recording.f0) if recording.f0 else (times, metrics.sounding_pitches(truth, times))
    score.frames = metrics.match_frames(frames, metrics.sounding_pitches(found, times))


def _unheard(recordings: list[Annotated], model: Recogniser, collections: Iterable[str] | None) -> list[Annotated]:
    present = {recording.collection for recording in recordings}
    wanted = present - set(model.trained_on) or present if collections is None else set(collections)
    if unknown := wanted - present:
        raise ValueError(
            f"unknown collection {min(unknown)!r}; the recordings have {', '.join(sorted(present - {''})) or 'none'}"
        )
    if heard := sorted(wanted & set(model.trained_on)):
        warnings.warn(f"the model trained on {', '.join(heard)}, so its accuracy there is no guide", stacklevel=3)
    elif collections is None and wanted != present:
        warnings.warn(f"left out {', '.join(sorted(present - wanted))}, which the model trained on", stacklevel=3)
    return [recording for recording in recordings if recording.collection in wanted]


def _shared_out(recordings: list[Annotated], score: Callable[[list[Annotated]], RecordingsReport]) -> RecordingsReport:
    if not (distributed.is_available() and distributed.is_initialized()):
        return score(recordings)
    reports = [RecordingsReport([])] * distributed.get_world_size()
    distributed.all_gather_object(reports, score(recordings[distributed.get_rank() :: len(reports)]))
    place = {str(recording.audio): index for index, recording in enumerate(recordings)}
    scores = sorted((score for report in reports for score in report.recordings), key=lambda score: place[score.name])
    return RecordingsReport(scores, [failure for report in reports for failure in report.failures])


def evaluate_recordings(
    recordings: PathLike | Iterable[PathLike],
    model: Recogniser | PathLike | None = None,
    *,
    instruments: str | Iterable[str] | None = None,
    named: bool = False,
    context: bool = True,
    onset_tolerance: float = 0.05,
    collections: Iterable[str] | None = None,
    columns: str | None = None,
    pitch_model: PitchModel | PathLike | None = None,
    device: Device = None,
) -> RecordingsReport:
    """Score a model on annotated audio, with the notes given and from audio alone.

    A recording that cannot be read gets a warning, and the rest go on. Under `torch.distributed` the ranks share
    out the recordings, and each gets the whole report.

    Args:
        recordings: folders of recordings with note files beside them, or index files.
        model: a recogniser or its file, in place of the bundled one.
        instruments: the classes to choose among. The default is all the model's.
        named: tell the model each recording's true line-up.
        context: group the notes into parts and name those, instead of judging each note alone.
        onset_tolerance: the seconds by which a found note may miss a true one.
        collections: of an index. The default is those that the model never trained on.
        columns: what the note tables hold, as for `read_notes`.
        pitch_model: a note finder or its file, in place of the bundled one.
        device: CUDA where there is one, by default.

    Returns:
        Each recording's scores, and `figures` over all of them.
    """
    check_positive("onset_tolerance", onset_tolerance)
    recogniser = as_recogniser(model, device)
    classes = recogniser.classes
    pipeline = make_pipeline(recogniser, pitch_model, context)
    allowed = None if instruments is None else [classes[index] for index in class_indices(instruments, classes)]
    sources = [recordings] if isinstance(recordings, str | os.PathLike) else recordings
    listed = [
        item for source in sources for item in ([source] if isinstance(source, Annotated) else list_annotated(source))
    ]
    truths: dict[Annotated, tuple[list[Note] | None, frozenset[str] | None]] = {}

    def prepare(recording: Annotated) -> Job:
        truths[recording] = _, line_up = read_truth(recording, classes, columns)
        playing = [name for name in classes if name in (line_up or ())] if named else []
        return make_job(recording.audio, instruments=playing or allowed, name=str(recording.audio))

    def scored(recording: Annotated, job: Job, found: Transcript) -> RecordingScore:
        truth, line_up = truths.pop(recording)
        score = RecordingScore(job.name, len(job.audio) / SAMPLE_RATE, line_up)
        score_found(score, recording, truth, found, onset_tolerance)
        if truth and line_up:
            # The model must not see the answers.
            (given,) = pipeline([job._replace(notes=[Note(note.onset, note.offset, note.pitch) for note in truth])])
            for true, note in zip(truth, given):
                score.given.add(true.instrument, note)
        return score

    def score_all(share: list[Annotated]) -> RecordingsReport:
        report = RecordingsReport([])
        for recording, job, found in tqdm(
            in_groups(pipeline, share, prepare), total=len(share), unit="file", disable=None, leave=False
        ):
            try:
                if isinstance(found, Exception) or job is None:
                    raise ValueError(found)
                report.recordings.append(scored(recording, job, found))
            except (ValueError, OSError) as error:
                report.failures.append(str(error))
                warnings.warn(f"not scored: {error}", stacklevel=2)
        return report

    return _shared_out(_unheard(list(dict.fromkeys(listed)), recogniser, collections), score_all)
