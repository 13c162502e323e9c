"""What the other notes of a recording say about each note's instrument.

The network first judges, for pairs of notes, whether one player plays both. Over a few rounds each note then
weighs its own evidence against that of its part, of the notes that sound with it, and of the whole recording.
All classes share its weights, so it serves classes that it never trained on. Each has only a short embedding of its
own, which tells what it is mistaken for and what it plays with.

The numbers in the features only bring them near a mean of 0 and a deviation of 1. Stored weights depend on them.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtimbre.layers.base import ExactConstants
from torchtimbre.legacy.two_encoders.evidence import IMPOSSIBLE, LOG_FLOOR, Conditions, Evidence

# A note looks at a fixed number of others, which keeps the cost linear: its neighbours in order of onset,
# and some landmarks spread over the whole recording.
_ADJACENT = 20
_STEPS = (*range(1, _ADJACENT + 1), 23, 27, 32, 39, 48, 60, 78, 105)
_LANDMARKS = 24
_BLOCK = 2048  # notes whose pairs are held at once
_NEARBY = 128  # notes to each side over which an instrument that enters late makes itself felt
_PAIR_FEATURES = 14
_CLASS_FEATURES = 22
_NOTE_FEATURES = 5
_LINE_UP_FEATURES = 6
_TIES = 3  # ways in which two notes can support each other; one more lets them exclude each other
_KINSHIPS = 3  # how a class bears on another: in a note's own evidence, in its part, and in the recording
_WIDTH = 32
_CLASS_EMBEDDING = 8
_ROUNDS = 4


class ContextOutput(NamedTuple):
    logits: Tensor
    """`(rounds, batch, notes, logits)`; the last round counts."""
    line_up: Tensor
    """`(batch, logits - 1)`: the logit that each instrument plays."""
    others: Tensor
    same_part: Tensor
    """`(batch, notes, pairs)`: the logit that a note and each of its `others` have one player, or -inf for no pair."""


class _Graph(NamedTuple):
    """What stays the same through the rounds."""

    notes: Evidence
    is_note: Tensor  # (batch, notes, 1)
    alone: Tensor  # (batch, notes, logits): the log-probabilities of each note by itself
    others: Tensor  # (batch, notes, pairs)
    ties: Tensor  # (batch, notes, _TIES + 1, pairs)
    kinship: Tensor  # (_KINSHIPS, batch, logits, logits)


def _mlp(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, outputs))


def of_others(values: Tensor, others: Tensor) -> Tensor:
    """`(batch, notes, ...)` at the indices `(batch, some notes, pairs)` -> `(batch, some notes, pairs, ...)`."""
    first = values.shape[1] * torch.arange(len(values), device=values.device)[:, None, None]
    return values.flatten(0, 1).index_select(0, (others + first).flatten()).unflatten(0, others.shape)


def _blocks(notes: int) -> list[slice]:
    return [slice(first, first + _BLOCK) for first in range(0, notes, _BLOCK)]


def _likeness(vectors: Tensor, block: slice, others: Tensor) -> Tensor:
    """Dot products `(batch, block, pairs)`."""
    if vectors.shape[1] <= _BLOCK:  # all pairs at once cost less than gathering the vectors
        return (vectors @ vectors.mT).gather(-1, others)
    return (of_others(vectors, others) @ vectors[:, block, :, None]).squeeze(-1)


def _tied_sums(values: Tensor, graph: _Graph) -> Tensor:
    """`(batch, notes, columns)` -> `(batch, notes, _TIES + 1, columns)`: summed over each note's others by tie."""
    blocks = _blocks(values.shape[1])
    return torch.cat([graph.ties[:, block] @ of_others(values, graph.others[:, block]) for block in blocks], 1)


def _nearness(seconds: Tensor, scale: float) -> Tensor:
    return (-seconds.abs() / scale).clamp_min(-20).exp()


def _pair_features(notes: Evidence, probabilities: Tensor, block: slice, others: Tensor) -> Tensor:
    """`(batch, block, pairs, _PAIR_FEATURES)`."""
    table = torch.stack([notes.onset, notes.offset, notes.pitch, notes.loudness], -1)
    onset, offset, pitch, loudness = table[:, block, None].unbind(-1)
    their_onset, their_offset, their_pitch, their_loudness = of_others(table, others).unbind(-1)
    length = (offset - onset).clamp(0.03, 4)
    their_length = (their_offset - their_onset).clamp(0.03, 4)
    shared = torch.minimum(offset, their_offset) - torch.maximum(onset, their_onset)  # negative for a gap
    interval = their_pitch - pitch
    apart = (their_onset - onset).abs()
    features = [
        3 * _likeness(notes.player, block, others) - 1,
        3 * _likeness(probabilities.sqrt(), block, others) - 1.5,
        (interval.abs() / 3).log1p(),
        (interval / 6).tanh(),
        2 * torch.cos(interval * (torch.pi / 6)).clamp_min(0.01) ** 16,  # unisons and octaves
        (apart.clamp_max(10) / 0.3).log1p() - 1,
        2 * _nearness(apart, 0.04),  # they start together
        2 * _nearness(shared, 0.08),  # one follows the other
        2 * (shared / length).clamp(0, 1),
        2 * (shared / their_length).clamp(0, 1),
        _nearness(their_offset - offset, 0.06),  # they end together
        length.log().expand_as(apart) + 1,
        their_length.log() + 1,
        (their_loudness - loudness).abs().clamp_max(30) / 8,
    ]
    return torch.stack(features, -1)


def _nearby_mean(values: Tensor, is_note: Tensor) -> Tensor:
    """Of each column of `(batch, notes, columns)`, over `_NEARBY` notes to each side. Padding must be 0."""
    index = torch.arange(values.shape[1], device=values.device)
    first = (index - _NEARBY).clamp_min(0)
    stop = (index + _NEARBY + 1).clamp_max(len(index))
    running = nn.functional.pad(torch.cat([values, is_note], -1).cumsum(1), (0, 0, 1, 0))
    total = running.index_select(1, stop) - running.index_select(1, first)
    return (total[..., :-1] / total[..., -1:].clamp_min(1)).clamp_min(0) * is_note


def _total(values: Tensor) -> Tensor:
    return values.sum(1, keepdim=True)


def _class_features(graph: _Graph, logits: Tensor, pooled: Tensor) -> tuple[Tensor, Tensor]:
    """`(batch, notes, logits, _CLASS_FEATURES)`, and the evidence `pooled` one step further along the parts."""
    notes = graph.notes
    alone = graph.alone
    probabilities = logits.softmax(-1) * graph.is_note

    # What a note's part says: the mean of its evidence, and its votes.
    tied_evidence, tied_votes = _tied_sums(torch.cat([pooled, probabilities], -1), graph).chunk(2, -1)
    tie_strength = graph.ties[:, :, :_TIES].sum(-1, keepdim=True)
    evidence = (tied_evidence[:, :, :_TIES] + alone[:, :, None]) / (tie_strength + 1)
    votes = tied_votes[:, :, :_TIES] / (tie_strength + 0.3)
    exclusions = tied_votes[:, :, _TIES]

    # What the recording as a whole says of each class, from the notes that it claims.
    claim = probabilities * (notes.offset - notes.onset).clamp(0.05, 1)[..., None].sqrt()
    claimed = _total(claim)
    membership = claim / (claimed + 0.05)
    count = _total(graph.is_note)
    share = (claimed / count + _nearby_mean(claim, graph.is_note)) / (2 * claimed.sum(-1, keepdim=True) / count)
    register = _total(membership * notes.pitch[..., None]) / _total(membership).clamp_min(1e-6)
    from_register = notes.pitch[..., None] - register
    class_player = membership.mT @ notes.player  # (batch, logits, embedding)
    likeness = notes.player @ class_player.mT

    is_possible = logits > IMPOSSIBLE / 2
    bearing = torch.stack([alone.exp() * is_possible, votes[:, :, 0], share]) @ graph.kinship
    features = [
        alone / 3 + 1,
        logits.log_softmax(-1).clamp_min(LOG_FLOOR) / 3 + 1,
        2 * probabilities,
        *((evidence - evidence.amax(-1, keepdim=True)) / 2 + 1).unbind(2),
        *(2 * votes).unbind(2),
        2 * exclusions.log1p(),
        (share + 0.003).log() / 2 + 1.5,
        (claimed.clamp_max(20) + 0.1).log() / 2,
        _total(membership * alone) / 2 + 1,
        2 * _total(membership * probabilities),
        3 * likeness - 1,
        3 * (likeness - _total(membership * likeness)),
        3 * (likeness - (probabilities * likeness).sum(-1, keepdim=True)),
        *(3 * bearing),
        (from_register / 12).tanh(),
        (from_register.abs() / 8).log1p(),
    ]
    return torch.stack(torch.broadcast_tensors(*features)).movedim(0, -1), evidence[:, :, 0]


class ContextNetwork(ExactConstants):
    """Names the notes of a padded batch of recordings. `classes` counts the false note too."""

    steps: Tensor

    def __init__(self, classes: int) -> None:
        super().__init__()
        self._constant("steps", torch.tensor([sign * step for step in _STEPS for sign in (-1, 1)]))
        self.by_class = nn.Parameter(torch.zeros(classes, _CLASS_EMBEDDING))
        self.kinship = nn.Linear(_CLASS_EMBEDDING, _KINSHIPS * _CLASS_EMBEDDING, bias=False)
        self.pairs = _mlp(_PAIR_FEATURES, _TIES + 1)
        size = _CLASS_FEATURES + _NOTE_FEATURES + _CLASS_EMBEDDING + 1
        self.rounds = nn.ModuleList(_mlp(size, 2) for _ in range(_ROUNDS))
        self.line_up = _mlp(_LINE_UP_FEATURES, 1)
        for name, weight in self.rounds.named_parameters():
            if ".2." in name:  # so that it starts by leaving each note to itself
                nn.init.zeros_(weight)

    def _others(self, notes: int, count: Tensor) -> tuple[Tensor, Tensor]:
        """`(batch, notes, pairs)`: whom each note looks at, and whether both are notes."""
        count = count[:, None, None]
        index = torch.arange(notes, device=count.device)[:, None]
        neighbours = (index + self.steps.long()).expand(len(count), -1, -1)
        spread = torch.arange(_LANDMARKS, device=count.device) * count // _LANDMARKS
        landmarks = (spread + index * 7) % count
        others = torch.cat([neighbours, landmarks], -1)
        is_other = torch.cat([neighbours >= 0, (landmarks - index).abs() > _ADJACENT], -1)
        return others.clamp(0, notes - 1), is_other & (others < count) & (index < count)

    def forward(self, notes: Evidence, conditions: Conditions) -> ContextOutput:
        count = notes.logits.shape[1]
        barred = conditions.barred(notes.logits)
        alone = (notes.logits + barred).log_softmax(-1).clamp_min(LOG_FLOOR)
        others, is_pair = self._others(count, conditions.length)
        probabilities = alone.detach().exp() * conditions.allowed[:, None]
        blocks = (_pair_features(notes, probabilities, block, others[:, block]) for block in _blocks(count))
        pairs = torch.cat([self.pairs(features) for features in blocks], 1).to(alone.dtype)
        ties = (pairs.sigmoid() * is_pair[..., None]).mT
        embedding = conditions.rows_of(self.by_class)
        bearings = self.kinship(embedding).unflatten(-1, (_KINSHIPS, -1)).permute(2, 0, 3, 1)
        is_note = conditions.is_note(count)[..., None].to(alone.dtype)
        graph = _Graph(notes, is_note, alone, others, ties, (embedding @ bearings).tanh())

        length = (notes.offset - notes.onset).clamp(0.03, 4).log() + 1
        part_size = ties[:, :, 0].sum(-1).log1p() - 1.5
        flags = [flag[:, None].expand_as(length) for flag in (conditions.named, conditions.found)]
        per_note = torch.stack([length, part_size, alone.amax(-1) + 1, *flags], -1)
        is_false = nn.functional.pad(torch.zeros_like(embedding[:, 1:, :1]), (0, 0, 0, 1), value=1)
        per_class = torch.cat([embedding, is_false], -1)

        rounds = []
        pooled = alone
        logits = alone + barred
        for step in self.rounds:
            features, pooled = _class_features(graph, logits, pooled)
            change, trust = _apply_by_parts(step, features, per_note, per_class).unbind(-1)
            logits = logits + 2 * change + trust.tanh() * (pooled - pooled.amax(-1, keepdim=True) - alone)
            rounds.append(logits)
        same_part = pairs[..., 0].masked_fill(~is_pair, -torch.inf)
        return ContextOutput(torch.stack(rounds), self._line_up(graph, logits.detach())[:, :-1], others, same_part)

    def _line_up(self, graph: _Graph, logits: Tensor) -> Tensor:
        probabilities = logits.softmax(-1) * graph.is_note
        wins = probabilities * (logits == logits.amax(-1, keepdim=True))
        membership = probabilities / (_total(probabilities) + 0.01)
        features = [
            (_nearby_mean(probabilities, graph.is_note).amax(1) + 0.002).log() / 2 + 1.5,
            (_nearby_mean(wins, graph.is_note).amax(1) + 0.002).log() / 2 + 1.5,
            (wins.sum(1).clamp_max(20) + 0.1).log() / 2,
            3 * (membership * probabilities).sum(1),
            (membership * graph.alone.detach()).sum(1) / 2 + 1,
            3 * probabilities.amax(1),
        ]
        return 3 * self.line_up(torch.stack(features, -1)).squeeze(-1)


def _apply_by_parts(mlp: nn.Module, features: Tensor, per_note: Tensor, per_class: Tensor) -> Tensor:
    """`mlp` on the three side by side, without copying the last two for every class and every note."""
    first, _, last = mlp.children()
    weights = first.get_parameter("weight").split([x.shape[-1] for x in (features, per_note, per_class)], 1)
    hidden = (features.flatten(0, 2) @ weights[0].T).unflatten(0, features.shape[:3])
    hidden += (per_note @ weights[1].T)[:, :, None]
    hidden += nn.functional.linear(per_class, weights[2], first.get_parameter("bias"))[:, None]
    return last(hidden.relu_())
