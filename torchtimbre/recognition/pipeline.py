"""From recordings to named notes, a group of recordings at a time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtimbre.models.base import SAMPLE_RATE, Recogniser
from torchtimbre.models.note_finder import NoteFinder
from torchtimbre.models.version1.pitch import PitchNetwork
from torchtimbre.notes.note import Note
from torchtimbre.notes.transcript import Transcript, tuning_hz
from torchtimbre.notes.voices import link_voices
from torchtimbre.recognition import bundled
from torchtimbre.recognition.checking import check_given
from torchtimbre.recognition.examples import locate_examples, usable_examples
from torchtimbre.recognition.expression import with_expression
from torchtimbre.recognition.finding import Notes, find
from torchtimbre.recognition.inputs import about, audible, class_indices
from torchtimbre.recognition.naming import Answer, Question, name_notes

_ALTERNATIVES, _WORTH_MENTION = 3, 0.02


class Job(NamedTuple):
    """A recording as peak-normalised samples at the models' rate, and what the user knows of it."""

    audio: Tensor
    notes: list[Note] | None = None
    instruments: str | Iterable[str] | None = None
    examples: list[Note] | None = None
    name: str = ""
    """For warnings, where there are several recordings."""


def _at_pitch(notes: Sequence[Note], pitches: Sequence[float]) -> list[Note]:
    return [Note(note.onset, note.offset, pitch) for note, pitch in zip(notes, pitches)]


def _named(notes: list[Note], answer: Answer) -> list[Note | None]:
    """None stands for a false note."""
    real, result = np.flatnonzero(answer.choice >= 0), list[Note | None]([None] * len(notes))
    for index, voice in zip(real, link_voices([notes[k] for k in real], answer.timbres[real])):
        chances, choice = answer.chances[index].astype(float).round(3), answer.choice[index]
        others = [k for k in np.argsort(-chances)[: _ALTERNATIVES + 1] if k != choice and chances[k] >= _WORTH_MENTION]
        result[index] = replace(
            notes[index],
            instrument=answer.names[choice],
            confidence=float(chances[choice]),
            voice=voice,
            alternatives=tuple((answer.names[k], float(chances[k])) for k in others[:_ALTERNATIVES]),
        )
    return result


def _line_up(answer: Answer) -> dict[str, float]:
    """Those that got notes, and those that nearly did."""
    used = {answer.names[choice] for choice in set(answer.choice.tolist()) - {-1}}
    ranked = sorted(answer.line_up.items(), key=lambda item: -item[1]) if used else []
    return {name: round(chance, 3) for name, chance in ranked if name in used or chance >= _WORTH_MENTION}


class _Work:
    """One job on its way. `heard` has its notes in order of onset, and `rows` their places among the given ones."""

    def __init__(self, job: Job) -> None:
        self.job, self.examples, self.rows = job, dict[int, str](), list[int]()
        self.heard = Notes([], [], 0.0)
        if given := job.notes:
            with about(job.name):
                inside = audible(given, len(job.audio) / SAMPLE_RATE)
            # In a fixed order, so that the order of the rows in a file cannot matter.
            self.rows = sorted(inside, key=lambda k: (given[k].onset, given[k].pitch, given[k].offset))
            self.heard = Notes([given[row] for row in self.rows], [], 0.0)

    def add_examples(self) -> None:
        """An example that is none of the notes is heard as one more."""
        if self.job.examples is None:
            return
        with about(self.job.name):
            examples = usable_examples(self.job.examples, len(self.job.audio) / SAMPLE_RATE)
        located, missing = locate_examples(examples, self.heard.notes)
        located |= {len(self.heard.notes) + k: str(note.instrument) for k, note in enumerate(missing)}
        notes, tuning = self.heard.notes + missing, self.heard.tuning
        sounding = self.heard.sounding + [float(np.clip(note.pitch + tuning, 0, 127)) for note in missing]
        order = sorted(range(len(notes)), key=lambda k: notes[k].onset)
        self.heard = Notes([notes[k] for k in order], [sounding[k] for k in order], tuning)
        self.rows = [self.rows[k] if k < len(self.rows) else -1 for k in order]
        self.examples = {place: located[k] for place, k in enumerate(order) if k in located}

    def transcript(self, notes: Sequence[Note | None], line_up: dict[str, float]) -> Transcript:
        if self.job.notes is None:
            return Transcript(filter(None, notes), line_up, tuning_hz(self.heard.tuning))
        by_row = dict(zip(self.rows, notes))
        given = (
            by_row.get(row) or Note(note.onset, note.offset, note.pitch) for row, note in enumerate(self.job.notes)
        )
        return Transcript(given, line_up, tuning_hz(self.heard.tuning))


@dataclass(frozen=True)
class Pipeline:
    """The models, loaded once. Without a recogniser it only finds the notes."""

    finder: NoteFinder | PitchNetwork
    recogniser: Recogniser | None
    context: bool = True
    expression: bool = True
    """Without it there are no velocities or bends, and given notes come back at the pitch where they sound."""

    @property
    def device(self) -> torch.device:
        return self.finder.key_bias.device

    def _get_notes(self, works: list[_Work]) -> None:
        unknown = [work for work in works if work.job.notes is None]
        for work, notes in zip(unknown, find([work.job.audio for work in unknown], self.finder)):
            work.heard = notes
        if known := [work for work in works if work.heard.notes and work.job.notes]:
            finder = self.finder if isinstance(self.finder, NoteFinder) else bundled.note_finder(self.device)
            recordings, names = [work.job.audio for work in known], [work.job.name for work in known]
            for work, notes in zip(known, check_given(recordings, [w.heard.notes for w in known], names, finder)):
                work.heard = notes

    def __call__(self, jobs: Sequence[Job]) -> list[Transcript]:
        works = [_Work(job) for job in jobs]
        self._get_notes(works)
        for work in works:
            work.add_examples()
        busy = [work for work in works if work.heard.notes]
        recordings = [work.job.audio for work in busy]
        written = [_at_pitch(work.heard.notes, [note.pitch for note in work.heard.notes]) for work in busy]
        sounding = [_at_pitch(work.heard.notes, work.heard.sounding) for work in busy]
        if self.expression:
            played = with_expression(recordings, written, sounding, self.device)
        else:
            played = [heard if work.job.notes else keys for work, keys, heard in zip(busy, written, sounding)]
        results = {work: work.transcript(notes, {}) for work, notes in zip(busy, played)}
        if model := self.recogniser:
            questions = [
                Question(
                    work.job.audio,
                    notes,
                    found=work.job.notes is None,
                    classes=class_indices(work.job.instruments, model.classes),
                    named=work.job.instruments is not None,
                    examples=work.examples,
                )
                for work, notes in zip(busy, sounding)
            ]
            for work, notes, answer in zip(busy, played, name_notes(questions, model, self.context)):
                results[work] = work.transcript(_named(notes, answer), _line_up(answer))
        return [results[work] if work in results else work.transcript([], {}) for work in works]
