"""The stage that gives each note its instrument."""

from dataclasses import replace

import numpy as np

from torchtimbre.notes.note import note_array
from torchtimbre.recognition.inputs import class_indices
from torchtimbre.recognition.prediction import FALSE_NOTE, Classifier, Prediction, Query
from torchtimbre.recognition.recording import HeardNote, Recording

PLAYS = 0.5  # the probability from which an instrument is said to play
_TOGETHER = 0.04  # seconds
_CHORDAL = 0.25  # share of the notes that start with another
_ALTERNATIVES = 3
WORTH_MENTION = 0.02


def _query(recording: Recording, classes: tuple[str, ...]) -> Query:
    job = recording.job
    return Query(
        [note.as_sounding() for note in recording.notes],
        found=job.needs_notes,
        classes=class_indices(job.instruments, classes),
        named=job.instruments is not None,
        examples={index: note.example_of for index, note in enumerate(recording.notes) if note.example_of},
        drums=recording.drums,
    )


def _by_part(notes: list[HeardNote], prediction: Prediction) -> Prediction:
    """All the notes of a score's part get one name. A score of a single part may hold everyone, if it has chords."""
    parts = np.array([-1 if note.part is None else note.part for note in notes])
    numbers = np.unique(parts[parts >= 0])
    chord_share = np.mean(np.diff([note.onset for note in notes], prepend=-1) < _TOGETHER)
    if not len(numbers) or (len(numbers) == 1 and chord_share > _CHORDAL):
        return prediction
    probabilities = prediction.probabilities.copy()
    choice = prediction.choice.copy()
    for part in numbers:
        probabilities[parts == part] = probabilities[parts == part].mean(0)
        choice[parts == part] = probabilities[parts == part][0].argmax()
    return prediction._replace(probabilities=probabilities, choice=choice)


def with_name(note: HeardNote, names: list[str], probabilities: list[float], choice: int) -> HeardNote:
    """The note with its instrument, and the next likeliest ones."""
    likeliest = sorted(range(len(names)), key=probabilities.__getitem__, reverse=True)[: _ALTERNATIVES + 1]
    others = [index for index in likeliest if index != choice and probabilities[index] >= WORTH_MENTION]
    alternatives = tuple((names[index], probabilities[index]) for index in others[:_ALTERNATIVES])
    return replace(note, instrument=names[choice], confidence=probabilities[choice], alternatives=alternatives)


def _named_notes(notes: list[HeardNote], prediction: Prediction) -> list[HeardNote]:
    """Without the false ones. An example keeps the name that the user gave it, and so does a score's part."""
    rounded = prediction.probabilities.astype(float).round(3).tolist()
    named = []
    for note, choice, probabilities, embedding in zip(notes, prediction.choice, rounded, prediction.embeddings):
        note = replace(note, embedding=embedding)
        if known := note.example_of or note.written_for:
            named.append(replace(note, instrument=known, confidence=1.0))
        elif choice != FALSE_NOTE:
            named.append(with_name(note, prediction.names, probabilities, choice))
    return named


def _line_up(notes: list[HeardNote], prediction: Prediction) -> dict[str, float]:
    """Those that got notes, and those that nearly did, the likeliest first."""
    used = {note.instrument for note in notes}
    plays = prediction.line_up
    if plays and any(note.part is not None for note in notes):
        # A score says how many play, so nobody else nearly does.
        plays = {}
        for note in notes:
            plays[str(note.instrument)] = max(plays.get(str(note.instrument), 0), note.confidence or 0)
    ranked = sorted(plays.items(), key=lambda item: -item[1]) if used else []
    return {name: round(value, 3) for name, value in ranked if name in used or value >= WORTH_MENTION}


def classify(recordings: list[Recording], classifier: Classifier) -> list[Recording]:
    """Say whether drums play, name each note, drop those that are false, and judge the line-up."""
    drums = classifier.drums([recording.job.audio for recording in recordings])
    recordings = [replace(recording, drums=probability) for recording, probability in zip(recordings, drums)]
    with_notes = [recording for recording in recordings if recording.notes]
    queries = [_query(recording, classifier.classes) for recording in with_notes]
    audio = [recording.job.audio for recording in with_notes]
    predictions = classifier.predict(queries, classifier.encode(audio, [note_array(query.notes) for query in queries]))
    named = {}
    for recording, prediction in zip(with_notes, predictions):
        notes = _named_notes(recording.notes, _by_part(recording.notes, prediction))
        named[recording] = replace(recording, notes=notes, line_up=_line_up(notes, prediction))
    return [named.get(recording, recording) for recording in recordings]
