"""From recordings to named notes, a group of recordings at a time.

Each stage takes a `Recording` and gives a new one. Those that run a network take the whole group, to share batches.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchtimbre._devices import host_by_default
from torchtimbre.models.base import PitchModel
from torchtimbre.notes.note import Note
from torchtimbre.notes.transcript import Transcript, tuning_hz
from torchtimbre.notes.voices import link_voices
from torchtimbre.recognition import bundled
from torchtimbre.recognition.classifiers.prediction import Classifier
from torchtimbre.recognition.inputs import about, audible
from torchtimbre.recognition.stage_values import HeardNote, Job, Recording
from torchtimbre.recognition.stages.aligning import align_scores
from torchtimbre.recognition.stages.beat_tracking import track_beats
from torchtimbre.recognition.stages.checking import check_given
from torchtimbre.recognition.stages.examples import mark_told_notes
from torchtimbre.recognition.stages.expression import measure_expression
from torchtimbre.recognition.stages.finding import find_in
from torchtimbre.recognition.stages.naming import classify, drop_false_notes
from torchtimbre.recognition.stages.renaming import rename_instruments
from torchtimbre.recognition.stages.stroke_finding import find_strokes


def read_given_notes(job: Job) -> Recording:
    """The user's notes that start within the audio. Their order in the file cannot matter."""
    given = job.notes or []
    with about(job.name):
        rows = audible(given, job.seconds)
    notes = [HeardNote.given(given[row], row) for row in rows]
    return Recording(job, sorted(notes, key=lambda note: (note.onset, note.pitch, note.offset)))


def find_or_check_notes(recordings: list[Recording], finder: PitchModel, checker: PitchModel) -> list[Recording]:
    """Find the notes where none were given. Where they were, hear at which pitch they sound."""
    unknown = [recording for recording in recordings if recording.job.needs_notes]
    heard = dict(zip(unknown, find_in([recording.job.audio for recording in unknown], finder)))
    if known := [recording for recording in recordings if recording.notes]:
        audio = [recording.job.audio for recording in known]
        given = [recording.notes for recording in known]
        names = [recording.job.name for recording in known]
        heard |= zip(known, check_given(audio, given, names, checker))
    results = []
    for recording in recordings:
        notes, tuning = heard.get(recording, ([], 0.0))
        # A given note's instrument has told which notes are transposed together, and must tell no more.
        unnamed = [note.with_(instrument=None) if note.instrument else note for note in notes]
        results.append(replace(recording, notes=unnamed, tuning=tuning))
    return results


def number_voices(recording: Recording) -> Recording:
    if not recording.notes:
        return recording
    voices = link_voices(recording.notes, np.array([note.embedding for note in recording.notes]))
    return replace(recording, notes=[note.with_(voice=voice) for note, voice in zip(recording.notes, voices)])


def make_transcript(recording: Recording) -> Transcript:
    """Given notes come back in their own order, and all of them."""
    given = recording.job.notes
    if given is None:
        notes = [note.as_result() for note in recording.notes]
    else:
        by_row = {note.row: note.as_result() for note in recording.notes}
        notes = [by_row.get(row) or Note(note.onset, note.offset, note.pitch) for row, note in enumerate(given)]
    drums = None if recording.strokes is None else bool(recording.strokes)
    return Transcript(
        notes,
        recording.line_up,
        tuning_hz(recording.tuning),
        drums,
        recording.beats,
        recording.downbeats,
        recording.metre,
        recording.strokes or (),
    )


@dataclass(frozen=True)
class Pipeline:
    """The models, loaded once. Without a classifier it only finds the notes."""

    finder: PitchModel
    classifier: Classifier | None = None
    sieve: Classifier | None = None
    """Tells the false notes, where none are to be named."""

    @property
    def device(self) -> torch.device:
        return self.finder.device

    @property
    def checker(self) -> PitchModel:
        """Given notes and scores are compared with its maps."""
        return bundled.note_finder(self.device) if self.finder.makes_its_own_notes else self.finder

    @host_by_default()
    def __call__(self, jobs: Sequence[Job]) -> list[Transcript]:
        recordings = [read_given_notes(job) for job in jobs]
        recordings = find_or_check_notes(recordings, self.finder, self.checker)
        recordings = align_scores(recordings, self.checker)
        recordings = [mark_told_notes(recording) for recording in recordings]
        if self.classifier:
            recordings = classify(recordings, self.classifier)
            recordings = [number_voices(rename_instruments(recording)) for recording in recordings]
            recordings = find_strokes(recordings, bundled.stroke_finder(self.device))
        elif self.sieve:
            recordings = drop_false_notes(recordings, self.sieve)
        recordings = measure_expression(recordings, self.device)
        recordings = track_beats(recordings, bundled.beat_tracker(self.device))
        return [make_transcript(recording) for recording in recordings]


class PitchPipeline(Pipeline):
    """For reading features: notes with no expression, and given ones at the pitch where they sound."""

    @host_by_default()
    def __call__(self, jobs: Sequence[Job]) -> list[Transcript]:
        recordings = find_or_check_notes([read_given_notes(job) for job in jobs], self.finder, self.checker)
        transcripts = []
        for recording in align_scores(recordings, self.checker):
            notes = [
                note if recording.job.needs_notes else note.with_(pitch=note.sounding_pitch) for note in recording.notes
            ]
            transcripts.append(make_transcript(replace(recording, notes=notes)))
        return transcripts
