"""The stage that marks the notes whose instruments the user has told: as examples, or as corrections."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchtimbre.instruments import name_key
from torchtimbre.notes.note import Note, note_array
from torchtimbre.recognition.inputs import about, warn
from torchtimbre.recognition.stage_values import HeardNote, Recording

_NEAR_SECONDS = 0.1
_NEAR_SEMITONES = 0.75
_OFFSET_WEIGHT = 0.1  # beside the onset's, in telling which note is meant
_MOSTLY_MISSING = 0.5


def _locate(told: Sequence[Note], notes: Sequence[Note]) -> tuple[dict[int, str], list[Note]]:
    """Which of `notes` each told note is, and the told notes that are none of them."""
    onset, offset, pitch = note_array(notes).T
    located: dict[int, str] = {}
    missing = []
    exact = {(note.onset, note.offset, note.pitch) for note in notes}
    # Those that are exactly one of the notes choose first.
    for note in sorted(told, key=lambda note: (note.onset, note.offset, note.pitch) not in exact):
        shared = np.minimum(offset, note.offset) - np.maximum(onset, note.onset)
        is_near = (np.abs(onset - note.onset) < _NEAR_SECONDS) | (2 * shared > note.duration)
        distance = np.abs(onset - note.onset) + _OFFSET_WEIGHT * np.abs(offset - note.offset)
        fitting = np.flatnonzero(is_near & (np.abs(pitch - note.pitch) < _NEAR_SEMITONES))
        if free := [row for row in fitting.tolist() if row not in located]:
            located[min(free, key=lambda row: distance[row])] = str(note.instrument)
        else:
            missing.append(note)
    return located, missing


def _usable(what: str, told: Sequence[Note], seconds: float) -> list[Note]:
    """Those that have an instrument and lie within the audio, with one spelling for each instrument."""
    named = [note for note in told if note.instrument]
    if not named:
        raise ValueError(f"{what} must have instruments, got none; add a column named instrument")
    inside = [note for note in named if note.onset < seconds]
    if not inside:
        raise ValueError(f"{what} must be notes of this recording, but all start after its end ({seconds:.2f} s)")
    if len(inside) < len(named):
        warn(f"{len(named) - len(inside)} {what} start after the end of the audio")
    spellings: dict[str, str] = {}
    names = (spellings.setdefault(name_key(str(note.instrument)), str(note.instrument)) for note in inside)
    return [Note(note.onset, note.offset, note.pitch, name) for note, name in zip(inside, names)]


def _marked(recording: Recording, what: str, told: Sequence[Note], mark: str) -> Recording:
    """A told note that is none of the recording's is listened to as one more."""
    with about(recording.job.name):
        usable = _usable(what, told, recording.job.seconds)
        located, missing = _locate(usable, recording.notes)
        are_foreign = len(missing) > _MOSTLY_MISSING * len(usable)
        if are_foreign:
            warn(f"{len(missing)} of {len(usable)} {what} match no note that is heard; are they of this recording?")
    notes = [note.with_(**{mark: located[row]}) if row in located else note for row, note in enumerate(recording.notes)]
    for note in missing:
        sounding = float(np.clip(note.pitch + recording.tuning, 0, 127))
        only_names = mark == "example_of" or are_foreign
        extra = HeardNote(note.onset, note.offset, note.pitch, sounding_pitch=sounding, only_names=only_names)
        notes.append(extra.with_(**{mark: note.instrument}))
    return replace(recording, notes=sorted(notes, key=lambda note: note.onset))


def mark_told_notes(recording: Recording) -> Recording:
    job = recording.job
    if job.examples is not None:
        recording = _marked(recording, "examples", job.examples, "example_of")
    if job.corrections:
        recording = _marked(recording, "corrections", job.corrections, "corrected_to")
    return recording
