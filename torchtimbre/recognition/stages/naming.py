"""The stage that gives each note its instrument."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchtimbre.instruments import name_key
from torchtimbre.notes.note import note_array
from torchtimbre.recognition.classifiers.likeness import follow_corrections
from torchtimbre.recognition.classifiers.prediction import FALSE_NOTE, Classifier, Prediction, Query
from torchtimbre.recognition.inputs import class_indices
from torchtimbre.recognition.stage_values import HeardNote, Recording

_TOGETHER = 0.04  # seconds
_CHORDAL = 0.25  # share of the notes that start with another
_ALTERNATIVES = 3
WORTH_MENTION = 0.02


def _as_class(name: str, classes: tuple[str, ...]) -> str:
    """The model's own spelling of a name, if it has one."""
    return next((own for own in classes if name_key(own) == name_key(name)), name)


def _query(recording: Recording, classes: tuple[str, ...]) -> Query:
    job = recording.job
    examples = {row: note.example_of for row, note in enumerate(recording.notes) if note.example_of}
    corrections = {row: note.corrected_to for row, note in enumerate(recording.notes) if note.corrected_to}
    if len(set(examples.values())) == 1 and job.instruments is None:
        # One instrument is no line-up.
        corrections = examples | corrections
        examples = {}
    return Query(
        [note.as_sounding() for note in recording.notes],
        found=job.needs_notes,
        classes=[index for index in class_indices(job.instruments, classes) if classes[index] not in job.exclude],
        named=job.instruments is not None,
        examples=examples,
        corrections={row: _as_class(name, classes) for row, name in corrections.items()},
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
    return note.with_(instrument=names[choice], confidence=probabilities[choice], alternatives=alternatives)


def _named_notes(notes: list[HeardNote], prediction: Prediction) -> list[HeardNote]:
    """Without the false ones. A note keeps any name that the user or a score gave it."""
    rounded = prediction.probabilities.astype(float).round(3).tolist()
    named = []
    for note, choice, probabilities, embedding in zip(notes, prediction.choice, rounded, prediction.embeddings):
        note = note.with_(embedding=embedding)
        if note.only_names:
            continue
        if known := note.corrected_to or note.example_of or note.written_for:
            named.append(note.with_(instrument=known, confidence=1.0))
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


def _predictions(recordings: list[Recording], classifier: Classifier) -> Iterator[tuple[Recording, Query, Prediction]]:
    """For those that have notes."""
    with_notes = [recording for recording in recordings if recording.notes]
    queries = [_query(recording, classifier.classes) for recording in with_notes]
    audio = [recording.job.audio for recording in with_notes]
    encodings = classifier.encode(audio, [note_array(query.notes) for query in queries])
    return zip(with_notes, queries, classifier.predict(queries, encodings))


def classify(recordings: list[Recording], classifier: Classifier) -> list[Recording]:
    """Name each note, drop those that are false, and judge the line-up."""
    named = {}
    for recording, query, prediction in _predictions(recordings, classifier):
        notes = list(recording.notes)
        if query.corrections:
            prediction = follow_corrections(prediction, query.corrections)
            for row, name in query.corrections.items():
                notes[row] = notes[row].with_(corrected_to=name)
        notes = _named_notes(notes, _by_part(notes, prediction))
        named[recording] = replace(recording, notes=notes, line_up=_line_up(notes, prediction))
    return [named.get(recording, recording) for recording in recordings]


def drop_false_notes(recordings: list[Recording], classifier: Classifier) -> list[Recording]:
    """Of the notes that were found, keep those that an instrument played, without naming them."""
    kept = {}
    for recording, _, prediction in _predictions([x for x in recordings if x.job.needs_notes], classifier):
        notes = [note for note, choice in zip(recording.notes, prediction.choice) if choice != FALSE_NOTE]
        kept[recording] = replace(recording, notes=notes)
    return [kept.get(recording, recording) for recording in recordings]
