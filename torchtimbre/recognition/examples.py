"""Naming notes by their likeness to a few whose instruments are known."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchtimbre.instruments import class_of, name_key
from torchtimbre.notes.note import Note, note_array
from torchtimbre.recognition.inputs import about, warn
from torchtimbre.recognition.recording import HeardNote, Recording

# How much each kind of likeness counts.
_SHARPNESS = 6.0  # logits for a unit of cosine between two notes' embeddings
_TRUST_IN_NAME = 0.6
_TRUST_IN_OPINION = 0.4
_TYPICAL_LIKENESS = 0.55  # what an instrument with no examples is credited with
_CERTAIN = 8.0
_NEAR_SECONDS = 0.1
_NEAR_SEMITONES = 0.75


def locate_examples(examples: Sequence[Note], notes: Sequence[Note]) -> tuple[dict[int, str], list[Note]]:
    """Which of `notes` each example is, and the examples that are none of them."""
    onset, offset, pitch = note_array(notes).T
    located: dict[int, str] = {}
    missing = []
    for example in examples:
        shared = np.minimum(offset, example.offset) - np.maximum(onset, example.onset)
        is_near = (np.abs(onset - example.onset) < _NEAR_SECONDS) | (2 * shared > example.duration)
        distance = np.abs(onset - example.onset) + 0.1 * np.abs(offset - example.offset)
        fitting = [
            k for k in np.flatnonzero(is_near & (np.abs(pitch - example.pitch) < _NEAR_SEMITONES)) if k not in located
        ]
        if fitting:
            located[int(min(fitting, key=lambda k: distance[k]))] = str(example.instrument)
        else:
            missing.append(example)
    return located, missing


def usable_examples(examples: Sequence[Note], seconds: float) -> list[Note]:
    """Those that have an instrument and lie within the audio, with one spelling for each instrument."""
    named = [note for note in examples if note.instrument]
    if not named:
        raise ValueError("examples must have instruments, got none; add a column named instrument")
    inside = [note for note in named if note.onset < seconds]
    if not inside:
        raise ValueError(f"examples must be notes of this recording, but all start after its end ({seconds:.2f} s)")
    if len(inside) < len(named):
        warn(f"{len(named) - len(inside)} examples start after the end of the audio")
    spellings: dict[str, str] = {}
    names = (spellings.setdefault(name_key(str(note.instrument)), str(note.instrument)) for note in inside)
    return [Note(note.onset, note.offset, note.pitch, name) for note, name in zip(inside, names)]


def add_examples(recording: Recording) -> Recording:
    """Mark the notes that are examples. An example that is none of them is heard as one more."""
    job = recording.job
    if job.examples is None:
        return recording
    with about(job.name):
        examples = usable_examples(job.examples, job.seconds)
    located, missing = locate_examples(examples, recording.notes)
    notes = [replace(note, example_of=located.get(index)) for index, note in enumerate(recording.notes)]
    for note in missing:
        sounding = float(np.clip(note.pitch + recording.tuning, 0, 127))
        notes.append(
            HeardNote(note.onset, note.offset, note.pitch, sounding_pitch=sounding, example_of=note.instrument)
        )
    return replace(recording, notes=sorted(notes, key=lambda note: note.onset))


def by_example(
    logits: Tensor, embeddings: Tensor, examples: dict[int, str], classes: Sequence[str], others: Sequence[str]
) -> tuple[list[str], list[int], Tensor]:
    """The names to choose among, the class of each (-1 for none), and their logits.

    `logits` and both of the last results end with an entry for a false note. `others` play but have no examples.
    """
    names = list(dict.fromkeys(examples.values()))
    columns = [class_of(name, classes) for name in names]
    names += [name for name in others if classes.index(name) not in columns]
    columns += [classes.index(name) for name in names[len(columns) :]]
    opinion = logits[:, :-1].log_softmax(-1)
    scores = []
    for name, column in zip(names, columns):
        rows = [row for row, instrument in examples.items() if instrument == name]
        if not rows:
            scores.append(_SHARPNESS * _TYPICAL_LIKENESS + opinion[:, column])
            continue
        cosines = embeddings @ embeddings[rows].T
        likeness = (_SHARPNESS * cosines).logsumexp(-1) - np.log(len(rows))
        # What the model takes the examples for, rightly or not, it takes the rest of their part for.
        by_opinion = (opinion + opinion[rows].mean(0).log_softmax(-1)).logsumexp(-1)
        by_name = opinion[:, column] if column >= 0 else by_opinion
        scores.append(likeness + _TRUST_IN_OPINION * by_opinion + _TRUST_IN_NAME * by_name)
    result = torch.stack(scores, -1)
    for row, name in examples.items():
        result[row, names.index(name)] = result[row].max() + _CERTAIN
    log_false = logits.log_softmax(-1)[:, -1:].clamp_max(-1e-4)
    log_true = (-log_false.expm1()).log()
    return names, [*columns, len(classes)], torch.cat([result.log_softmax(-1) + log_true, log_false], -1)
