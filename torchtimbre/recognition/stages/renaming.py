"""The stage that calls an instrument by another name, as the user asks."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from torchtimbre.recognition.stage_values import HeardNote, Recording


def _renamed(note: HeardNote, names: Mapping[str, str]) -> HeardNote:
    """Names that become one add up their probabilities."""
    if note.instrument is None or note.corrected_to:
        return note
    probabilities = defaultdict[str, float](float)
    for name, probability in ((note.instrument, note.confidence or 0), *note.alternatives):
        probabilities[names.get(name, name)] += probability
    instrument = names.get(note.instrument, note.instrument)
    confidence = min(round(probabilities.pop(instrument), 3), 1.0)
    alternatives = sorted(((name, round(value, 3)) for name, value in probabilities.items()), key=lambda x: -x[1])
    return note.with_(instrument=instrument, confidence=confidence, alternatives=tuple(alternatives))


def rename_instruments(recording: Recording) -> Recording:
    names = recording.job.rename
    if not names:
        return recording
    notes = [_renamed(note, names) for note in recording.notes]
    line_up: dict[str, float] = {note.corrected_to: 1.0 for note in notes if note.corrected_to and recording.line_up}
    for name, plays in recording.line_up.items():  # the likeliest come first
        line_up.setdefault(names.get(name, name), plays)
    return replace(recording, notes=notes, line_up=line_up)
