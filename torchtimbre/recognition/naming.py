"""From what is heard in each note to its instrument."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from torchtimbre.models.base import Recogniser
from torchtimbre.models.context import ContextNetwork, Evidence
from torchtimbre.models.part_recogniser import PartRecogniser
from torchtimbre.notes.context import in_context
from torchtimbre.notes.note import Note
from torchtimbre.notes.voices import link_voices
from torchtimbre.recognition.examples import by_example
from torchtimbre.recognition.hearing import hear
from torchtimbre.recognition.scoring import score_notes

PLAYS = 0.5  # the probability from which an instrument is in the line-up
_FALSE = 0.6  # the probability from which a found note is dropped
_MOSTLY_FALSE = 0.6  # the share of false notes from which a passage is no music at all
_PASSAGE_NOTES = 21
_FULL_NOTE = 0.3  # seconds; a shorter note says less for an instrument of its own
# Chosen on the passages that the context learns from, without the errors that training adds to them.
_WORTH, _USUAL_NOTES = 2.0, 200  # nats that a doubtful instrument must gain, in a recording of so many notes
_SHARPENING = 1.2


class Question(NamedTuple):
    """The notes of a recording as they sound, in order of onset, and what is known of them."""

    audio: Tensor
    notes: list[Note]
    found: bool
    """They come from a note finder, so some may be false."""
    classes: list[int]
    named: bool
    """All the `classes` play."""
    examples: dict[int, str]
    """The instruments of some of the notes."""


class Answer(NamedTuple):
    names: list[str]
    chances: np.ndarray
    """`(notes, names)`."""
    choice: np.ndarray
    """Each note's index into `names`, or -1 for a false note."""
    timbres: np.ndarray
    line_up: dict[str, float]


def _host_context(model: PartRecogniser) -> ContextNetwork:
    """Its many small steps would leave a GPU idle, and its input is on the host already."""
    weight = model.context.by_class
    is_ready = weight.is_cpu and weight.dtype == torch.float32
    return model.context if is_ready else copy.deepcopy(model.context).to("cpu", torch.float32)


def _is_false(chance: np.ndarray) -> np.ndarray:
    window = np.ones(_PASSAGE_NOTES)
    share = [np.convolve(x, window)[_PASSAGE_NOTES // 2 :][: len(chance)] for x in (chance, np.ones(len(chance)))]
    return (chance > _FALSE) | (share[0] / share[1] > _MOSTLY_FALSE)


def needed_classes(chances: np.ndarray, seconds: np.ndarray, is_sure: np.ndarray) -> np.ndarray:
    """The sure ones, and those without which their notes would be explained much worse.

    A part whose instrument is in doubt, between oboe and trumpet say, must still get one of the two.
    """
    fit, kept = np.log(chances + 1e-6), is_sure | np.isin(np.arange(len(is_sure)), chances.argmax(-1))
    while kept.sum() > 1 and not is_sure[kept].all():
        fit[:, ~kept] = -np.inf
        second, first = np.sort(fit)[:, -2:].T
        loss = np.bincount(fit.argmax(-1), (first - second) * (seconds / _FULL_NOTE).clip(0, 1), len(kept))
        weakest = np.where(kept & ~is_sure, loss, np.inf).argmin()
        # Chance wins add up in a long recording, so more is asked there.
        if loss[weakest] >= _WORTH * max(len(fit) / _USUAL_NOTES, 1) ** 0.5:
            break
        kept[weakest] = False
    return kept


def _by_network(
    question: Question, evidence: Evidence, model: PartRecogniser, context: ContextNetwork | None
) -> Answer:
    columns = [*question.classes, len(model.classes)]
    names, logits, named = (
        [model.classes[index] for index in question.classes],
        evidence.logits[:, columns],
        question.named,
    )
    # A note that is unlike the named classes is no likelier to be false for that.
    logits[:, -1] += logits[:, :-1].logsumexp(-1) - evidence.logits[:, :-1].logsumexp(-1)
    if question.examples:
        others = names if named else []
        names, columns, logits = by_example(evidence.logits, evidence.player, question.examples, model.classes, others)
        named = True
    line_up = np.ones(len(names))
    if context is not None:
        code = torch.nn.functional.pad(context.by_class, (0, 0, 0, 1))[columns]  # column -1 is an unknown class
        verdict = context(evidence._replace(logits=logits), code, named, question.found)
        logits, line_up = verdict.logits[-1], line_up if named else verdict.line_up.sigmoid().numpy()
    chances = (logits[:, :-1] * (1 if context is None else _SHARPENING)).softmax(-1).numpy()
    is_false = _is_false(logits.softmax(-1)[:, -1].numpy()) & question.found
    kept = needed_classes(chances[~is_false], (evidence.offset - evidence.onset).numpy()[~is_false], line_up >= PLAYS)
    choice = np.where(is_false, -1, (chances * kept).argmax(-1))
    judged = dict(zip(names, line_up.tolist())) if context is not None else {}
    return Answer(names, chances, choice, evidence.player.numpy(), judged)


def _by_rule(question: Question, model: Recogniser, context: bool) -> Answer:
    """For recognisers that have no context of their own."""
    logits, timbres = score_notes(question.audio, question.notes, model)
    names, named = [model.classes[index] for index in question.classes], question.named
    if question.examples:
        padded = torch.nn.functional.pad(torch.from_numpy(logits), (0, 1), value=-30)
        codes = torch.nn.functional.normalize(torch.from_numpy(timbres), dim=-1)
        names, _, by_likeness = by_example(padded, codes, question.examples, model.classes, names if named else [])
        logits, named = by_likeness[:, :-1].numpy(), True
    else:
        logits = logits[:, question.classes]
    if context:
        logits = in_context(question.notes, link_voices(question.notes, timbres), logits, timbres, names, named)
    return Answer(names, softmax(logits, -1), logits.argmax(-1), timbres, {})


@torch.inference_mode()
def name_notes(questions: Sequence[Question], model: Recogniser, context: bool) -> list[Answer]:
    """Every question must have notes."""
    if isinstance(model, PartRecogniser):
        heard = hear([question.audio for question in questions], [question.notes for question in questions], model)
        network = _host_context(model) if context else None
        answers = [_by_network(question, evidence, model, network) for question, evidence in zip(questions, heard)]
    else:
        answers = [_by_rule(question, model, context) for question in questions]
    for question, answer in zip(questions, answers):
        for index, name in question.examples.items():
            answer.choice[index] = answer.names.index(name)
            answer.chances[index] = np.arange(len(answer.names)) == answer.choice[index]
    return answers
