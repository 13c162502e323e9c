"""Tokens of some notes of each class, which a model keeps so that it can learn more without the data it came from."""

from collections import Counter
from dataclasses import replace

import torch
from torch import Tensor

from torchtimbre.mixing.passages import PassageMixer, Passages
from torchtimbre.models.transformer.network import NoteTransformer
from torchtimbre.training.data.note_batches import notes_of_passages
from torchtimbre.training.data.note_truth import Truth

_PER_CLASS = 160
_PASSAGES_AT_ONCE = 8
_NOTES_PER_BATCH = 64  # few, so that many players are heard
_SECONDS = 4.0
_MOST_BATCHES = 100
_STEPS_PER_BATCH = 20  # of the training
_STEPS_PER_UNIT = 24  # of the stored bytes; normalised tokens stay within five deviations
_STREAM = 4


@torch.no_grad()
def note_tokens(model: NoteTransformer, passages: Passages, classes: int, count: int) -> tuple[Tensor, Tensor]:
    """Some notes' tokens before and after attention, `(count, 2, width)`, and their labels, or -1 for no true note.

    `classes` is the number of the mixer's. Every part is as likely to be drawn.
    """
    network = model.network
    batch = notes_of_passages(model.patches, passages, classes)
    truth = Truth(batch, classes)
    context = truth.context(truth.is_note.new_ones(*batch.label.shape, len(model.classes)))
    tokens = network.tokens(batch.sound()).unflatten(0, batch.label.shape)
    attended = network.attend(tokens, network.alone(tokens), batch.loudness, context)
    both = torch.stack([tokens.float(), attended.float()], 2).flatten(0, 1)
    priority = torch.rand_like(truth.weight).log() * truth.same_part.sum(-1)
    chosen = priority.masked_fill(~truth.is_true, -torch.inf).flatten().topk(min(count, len(both))).indices
    # The heads normalise their tokens first, so nothing is lost.
    normalised = torch.nn.functional.layer_norm(both[chosen], both.shape[-1:])
    return normalised, torch.where(truth.is_true, batch.label, -1).flatten()[chosen]


def draw_exemplars(model: NoteTransformer, mixer: PassageMixer, steps: int, seed: int) -> tuple[Tensor, Tensor]:
    """`note_tokens` of up to `_PER_CLASS` notes a class. A run of few `steps` gets few, which cost little beside it."""
    model.to(mixer.audio.device).eval()
    torch.manual_seed(seed)
    settings = replace(mixer.settings, seconds=_SECONDS)
    batches = []
    for number in range(min(steps // _STEPS_PER_BATCH + 1, _MOST_BATCHES)):
        passages = mixer.render(_PASSAGES_AT_ONCE, (seed, _STREAM, number), settings)
        batches.append(note_tokens(model, passages, len(mixer.classes), _NOTES_PER_BATCH))
    tokens, labels = (torch.cat(column).cpu() for column in zip(*batches))
    counts = Counter[int]()
    kept = []
    for row, label in enumerate(labels.tolist()):
        counts[label] += 1
        if label >= 0 and counts[label] <= _PER_CLASS:
            kept.append(row)
    return tokens[kept], labels[kept]


def stored_exemplars(tokens: Tensor) -> dict[str, Tensor]:
    """What goes into `model.exemplars`."""
    return {"tokens": (tokens * _STEPS_PER_UNIT).round().clamp(-127, 127).to(torch.int8)}


def exemplar_tokens(model: NoteTransformer) -> Tensor:
    """What `stored_exemplars` was given, or no rows."""
    return model.exemplars.get("tokens", torch.zeros(0, 2, model.config["width"])).float() / _STEPS_PER_UNIT
