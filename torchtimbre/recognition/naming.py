"""The stage that gives each note its instrument."""

from dataclasses import replace

import numpy as np

from torchtimbre.recognition.inputs import class_indices
from torchtimbre.recognition.prediction import FALSE_NOTE, Classifier, Prediction, Query
from torchtimbre.recognition.recording import HeardNote, Recording

PLAYS = 0.5  # the probability from which an instrument is said to play
_ALTERNATIVES = 3
_WORTH_MENTION = 0.02


def _query(recording: Recording, classes: tuple[str, ...]) -> Query:
    job = recording.job
    return Query(
        job.audio,
        [note.as_sounding() for note in recording.notes],
        found=job.notes is None,
        classes=class_indices(job.instruments, classes),
        named=job.instruments is not None,
        examples={index: note.example_of for index, note in enumerate(recording.notes) if note.example_of},
        drums=recording.drums,
    )


def _named_notes(notes: list[HeardNote], prediction: Prediction) -> list[HeardNote]:
    """Without the false ones. An example keeps the name that the user gave it."""
    names = prediction.names
    rounded = prediction.probabilities.astype(float).round(3)
    named = []
    for note, choice, probabilities, embedding in zip(notes, prediction.choice, rounded, prediction.embeddings):
        if note.example_of:
            named.append(replace(note, instrument=note.example_of, confidence=1.0, embedding=embedding))
        elif choice != FALSE_NOTE:
            likeliest = np.argsort(-probabilities)[: _ALTERNATIVES + 1]
            others = [index for index in likeliest if index != choice and probabilities[index] >= _WORTH_MENTION]
            alternatives = tuple((names[index], float(probabilities[index])) for index in others[:_ALTERNATIVES])
            confidence = float(probabilities[choice])
            named.append(
                replace(
                    note,
                    instrument=names[choice],
                    confidence=confidence,
                    alternatives=alternatives,
                    embedding=embedding,
                )
            )
    return named


def _line_up(notes: list[HeardNote], prediction: Prediction) -> dict[str, float]:
    """Those that got notes, and those that nearly did, the likeliest first."""
    used = {note.instrument for note in notes}
    ranked = sorted(prediction.line_up.items(), key=lambda item: -item[1]) if used else []
    return {name: round(plays, 3) for name, plays in ranked if name in used or plays >= _WORTH_MENTION}


def classify(recordings: list[Recording], classifier: Classifier) -> list[Recording]:
    """Say whether drums play, name each note, drop those that are false, and judge the line-up."""
    drums = classifier.drums([recording.job.audio for recording in recordings])
    recordings = [replace(recording, drums=probability) for recording, probability in zip(recordings, drums)]
    with_notes = [recording for recording in recordings if recording.notes]
    predictions = classifier.predict([_query(recording, classifier.classes) for recording in with_notes])
    named = {}
    for recording, prediction in zip(with_notes, predictions):
        notes = _named_notes(recording.notes, prediction)
        named[recording] = replace(recording, notes=notes, line_up=_line_up(notes, prediction))
    return [named.get(recording, recording) for recording in recordings]
