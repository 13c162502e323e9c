"""Naming notes by their likeness to a few whose instruments the user has told."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from torchtimbre.instruments import class_of
from torchtimbre.recognition.classifiers.prediction import FALSE_NOTE, Prediction

# How much each kind of likeness to an example counts.
_SHARPNESS = 6.0  # logits for a unit of cosine between two notes' embeddings
_TRUST_IN_NAME = 0.6
_TRUST_IN_OPINION = 0.4
_TYPICAL_LIKENESS = 0.55  # what an instrument with no examples is credited with
_CERTAIN = 8.0
# How a correction spreads. Many settings do about as well on rendered passages of the held-out players; these also
# let a few corrections rename a part of which the model is sure.
_FOCUS = 7  # the power of a cosine that gives a correction's pull on another note
_CORRECTION_NATS = 4.5  # at a pull of 1, as is the next
_LEAST_PROBABILITY = 0.08  # that the model is granted to have, of a name that the user gives
_NOTES_AT_ONCE = 1024


def by_example(
    logits: Tensor, embeddings: Tensor, examples: Mapping[int, str], classes: Sequence[str], others: Sequence[str]
) -> tuple[list[str], list[int], Tensor]:
    """The names to choose among, the class of each (-1 for none), and their log probabilities.

    `others` play but have no examples.
    """
    names = list(dict.fromkeys(examples.values()))
    columns = [class_of(name, classes) for name in names]
    names += [name for name in others if classes.index(name) not in columns]
    columns += [classes.index(name) for name in names[len(columns) :]]
    opinion = logits.log_softmax(-1)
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
    return names, columns, result.log_softmax(-1)


def follow_corrections(prediction: Prediction, corrections: Mapping[int, str]) -> Prediction:
    """Each corrected note speaks for its name in the notes that probably have its player."""
    names = list(dict.fromkeys([*prediction.names, *corrections.values()]))
    told = np.array([names.index(name) for name in corrections.values()])
    embeddings = prediction.embeddings / np.linalg.norm(prediction.embeddings, axis=1, keepdims=True).clip(1e-9)
    corrected = embeddings[list(corrections)]
    # The corrections of one part repeat each other, so only the nearest counts.
    nearest = np.zeros((len(embeddings), len(names)), np.float32)
    for first in range(0, len(embeddings), _NOTES_AT_ONCE):
        rows = slice(first, first + _NOTES_AT_ONCE)
        cosines = embeddings[rows] @ corrected.T
        for column in np.unique(told):
            nearest[rows, column] = cosines[:, told == column].max(1)
    pull = nearest.clip(0) ** _FOCUS

    known = len(prediction.names)
    # The model has nothing against a name that it does not know.
    before = np.hstack([prediction.probabilities, pull[:, known:]])
    before = np.maximum(before, _LEAST_PROBABILITY * pull).clip(1e-9)
    probabilities = softmax(np.log(before) + _CORRECTION_NATS * pull, -1)
    choice = np.where(prediction.choice == FALSE_NOTE, FALSE_NOTE, probabilities.argmax(-1))
    line_up = prediction.line_up and prediction.line_up | dict.fromkeys(corrections.values(), 1.0)
    return Prediction(names, probabilities, choice, prediction.embeddings, line_up)
