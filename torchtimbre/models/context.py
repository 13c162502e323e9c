"""What the other notes of a recording say about each note's instrument.

The network first judges, for pairs of notes, whether one player plays both. Over a few rounds each note then
weighs its own evidence against that of its part, of the notes that sound with it, and of the whole recording.
All classes share its weights, so it serves classes that it never trained on. Each has only a short code of its own,
which tells what it is mistaken for and what it plays with.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtimbre.layers.base import ExactConstants

# A note looks at a fixed number of others, which keeps the cost linear: its neighbours in order of onset,
# and some spread over the whole recording.
_STEPS = (*range(1, 21), 23, 27, 32, 39, 48, 60, 78, 105)
_LANDMARKS = 24
_BLOCK = 2048  # notes whose pairs are held at once
_NEARBY = 128  # notes to each side over which an instrument that enters late makes itself felt
_PAIR_FEATURES, _CLASS_FEATURES, _NOTE_FEATURES, _LINE_UP_FEATURES = 14, 22, 5, 6
_TIES = 3  # ways in which two notes can support each other; one more lets them exclude each other
_KINSHIPS = 3  # how a class bears on another: in a note's own evidence, in its part, and in the recording
_WIDTH, _CLASS_CODE, _ROUNDS = 32, 8, 4
_FLOOR = -9.0  # of a log-probability


class Evidence(NamedTuple):
    """The notes of one recording, in order of onset. The last of the `logits` is for a false note."""

    logits: Tensor
    player: Tensor
    loudness: Tensor
    pitch: Tensor
    onset: Tensor
    offset: Tensor


class Verdict(NamedTuple):
    logits: Tensor
    """`(rounds, notes, classes + 1)`; the last round counts."""
    line_up: Tensor
    """`(classes,)`: the logit that each plays."""
    others: Tensor
    same_part: Tensor
    """`(notes, pairs)`: the logit that a note and each of its `others` have one player."""


def _mlp(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, outputs))


def _pair_features(notes: Evidence, chances: Tensor, own: slice, others: Tensor) -> Tensor:
    """`(notes, pairs, _PAIR_FEATURES)`."""
    (onset, offset, pitch, loudness), (their_onset, their_offset, their_pitch, their_loudness) = (
        [x[index] for x in (notes.onset, notes.offset, notes.pitch, notes.loudness)] for index in ((own, None), others)
    )
    length, their_length = (offset - onset).clamp(0.03, 4), (their_offset - their_onset).clamp(0.03, 4)
    shared = torch.minimum(offset, their_offset) - torch.maximum(onset, their_onset)  # negative for a gap
    interval, apart = (their_pitch - pitch).abs(), (their_onset - onset).abs()
    features = [
        3 * (notes.player[others] @ notes.player[own, :, None]).squeeze(-1) - 1,
        3 * (chances.sqrt()[others] @ chances.sqrt()[own, :, None]).squeeze(-1) - 1.5,
        (interval / 3).log1p(),
        ((their_pitch - pitch) / 6).tanh(),
        2 * torch.cos(interval * (torch.pi / 6)).clamp_min(0) ** 16,  # unisons and octaves
        (apart.clamp_max(10) / 0.3).log1p() - 1,
        2 * (-apart / 0.04).clamp_min(-20).exp(),
        2 * (-shared.abs() / 0.08).clamp_min(-20).exp(),
        2 * (shared / length).clamp(0, 1),
        2 * (shared / their_length).clamp(0, 1),
        (-(their_offset - offset).abs() / 0.06).clamp_min(-20).exp(),
        length.log().expand_as(apart) + 1,
        their_length.log() + 1,
        (their_loudness - loudness).abs().clamp_max(30) / 8,
    ]
    return torch.stack(features, -1)


def _nearby_mean(x: Tensor) -> Tensor:
    """Of each column of `(notes, columns)`, over `_NEARBY` notes to each side."""
    index = torch.arange(len(x), device=x.device)
    first, stop = (index - _NEARBY).clamp_min(0), (index + _NEARBY + 1).clamp_max(len(x))
    total = nn.functional.pad(x.cumsum(0), (0, 0, 1, 0))
    return ((total[stop] - total[first]) / (stop - first)[:, None]).clamp_min(0)


class ContextNetwork(ExactConstants):
    steps: Tensor

    def __init__(self, classes: int) -> None:
        super().__init__()
        self._constant("steps", torch.tensor([sign * step for step in _STEPS for sign in (-1, 1)]))
        self.by_class = nn.Parameter(torch.zeros(classes, _CLASS_CODE))
        self.kinship = nn.Linear(_CLASS_CODE, _KINSHIPS * _CLASS_CODE, bias=False)
        self.pairs = _mlp(_PAIR_FEATURES, _TIES + 1)
        size = _CLASS_FEATURES + _NOTE_FEATURES + _CLASS_CODE + 1
        self.rounds = nn.ModuleList(_mlp(size, 2) for _ in range(_ROUNDS))
        self.line_up = _mlp(_LINE_UP_FEATURES, 1)
        for name, weight in self.rounds.named_parameters():
            if ".2." in name:  # so that it starts by leaving each note to itself
                nn.init.zeros_(weight)

    def _others(self, count: int) -> tuple[Tensor, Tensor]:
        """`(notes, pairs)`: whom each note looks at, and whether that is another note that exists."""
        index = torch.arange(count, device=self.steps.device)[:, None]
        spread = torch.arange(_LANDMARKS, device=index.device) * count // _LANDMARKS
        landmarks = (spread + index * 7) % count
        others = torch.cat([index + self.steps, landmarks], -1)
        exists = torch.cat([(others[:, : len(self.steps)] >= 0), (landmarks - index).abs() > 20], -1) & (others < count)
        return others.clamp(0, count - 1), exists

    def _class_features(
        self, notes: Evidence, own: Tensor, pooled: Tensor, logits: Tensor, others: Tensor, ties: Tensor, kin: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`(notes, classes, _CLASS_FEATURES)`, and the evidence pooled one step further along the parts."""
        chances, classes = logits.softmax(-1), logits.shape[1]
        offered = torch.cat([pooled, chances], -1)
        sums = torch.cat([ties[k : k + _BLOCK] @ offered[others[k : k + _BLOCK]] for k in range(0, len(own), _BLOCK)])
        weight = ties[:, :_TIES].sum(-1, keepdim=True)
        evidence = (sums[:, :_TIES, :classes] + own[:, None]) / (weight + 1)
        votes = sums[:, :_TIES, classes:] / (weight + 0.3)
        # What the recording as a whole says of each class, from the notes that it claims.
        claim = chances * (notes.offset - notes.onset).clamp(0.05, 1)[:, None].sqrt()
        total = claim.sum(0)
        belongs = claim / (total + 0.05)
        share = (claim.mean(0) + _nearby_mean(claim)) / (2 * claim.sum(-1).mean())
        sound, register = belongs.T @ notes.player, belongs.T @ notes.pitch / belongs.sum(0).clamp_min(1e-6)
        likeness = notes.player @ sound.T
        features = [
            own / 3 + 1,
            logits.log_softmax(-1).clamp_min(_FLOOR) / 3 + 1,
            2 * chances,
            *((evidence - evidence.amax(-1, keepdim=True)) / 2 + 1).unbind(1),
            *(2 * votes).unbind(1),
            2 * sums[:, _TIES, classes:].log1p(),
            (share + 0.003).log() / 2 + 1.5,
            (total.clamp_max(20) + 0.1).log() / 2,
            (belongs * own).sum(0) / 2 + 1,
            2 * (belongs * chances).sum(0),
            3 * likeness - 1,
            3 * (likeness - (belongs * likeness).sum(0)),
            3 * (likeness - (chances * likeness).sum(-1, keepdim=True)),
            *(3 * x @ bearing for x, bearing in zip((own.exp(), votes[:, 0], share), kin)),
            ((notes.pitch[:, None] - register) / 12).tanh(),
            ((notes.pitch[:, None] - register).abs() / 8).log1p(),
        ]
        return torch.stack(torch.broadcast_tensors(*features), -1), evidence[:, 0]

    def forward(self, notes: Evidence, code: Tensor, named: bool, found: bool) -> Verdict:
        """`code` has a row of `by_class`, or of zeros, for each logit.

        `named` says that all the classes play, and `found` that the notes come from a finder, so may be false.
        """
        barred = nn.functional.pad(torch.zeros_like(notes.logits[0, 1:]), (0, 1), value=0 if found else -30)
        own = (notes.logits + barred).log_softmax(-1).clamp_min(_FLOOR)
        others, exists = self._others(len(own))
        blocks = (slice(start, start + _BLOCK) for start in range(0, len(own), _BLOCK))
        pairs = torch.cat([self.pairs(_pair_features(notes, own.exp(), block, others[block])) for block in blocks])
        ties = (pairs.sigmoid() * exists[..., None]).mT  # (notes, ties, pairs)
        length = (notes.offset - notes.onset).clamp(0.03, 4).log() + 1
        about = [length, ties[:, 0].sum(-1).log1p() - 1.5, own.amax(-1) + 1, *(length * 0 + x for x in (named, found))]
        is_false = nn.functional.pad(torch.zeros_like(code[1:, :1]), (0, 0, 0, 1), value=1)
        fixed = [torch.stack(about, -1)[:, None], torch.cat([code, is_false], -1)]
        fixed = [x.expand(*own.shape, -1) for x in fixed]
        kin = (code @ self.kinship(code).unflatten(-1, (_KINSHIPS, -1)).permute(1, 2, 0)).tanh()  # (·, from, to)
        rounds, pooled, logits = [], own, own + barred
        for step in self.rounds:
            features, pooled = self._class_features(notes, own, pooled, logits, others, ties, kin)
            change, trust = step(torch.cat([features, *fixed], -1)).unbind(-1)
            logits = logits + 2 * change + trust.tanh() * (pooled - pooled.amax(-1, keepdim=True) - own)
            rounds.append(logits)
        same_part = pairs[..., 0].masked_fill(~exists, -torch.inf)
        return Verdict(torch.stack(rounds), self._line_up(own, logits.detach())[:-1], others, same_part)

    def _line_up(self, own: Tensor, logits: Tensor) -> Tensor:
        chances = logits.softmax(-1)
        leads = chances * (logits == logits.amax(-1, keepdim=True))
        belongs = chances / (chances.sum(0) + 0.01)
        features = [
            (_nearby_mean(chances).amax(0) + 0.002).log() / 2 + 1.5,
            (_nearby_mean(leads).amax(0) + 0.002).log() / 2 + 1.5,
            (leads.sum(0).clamp_max(20) + 0.1).log() / 2,
            3 * (belongs * chances).sum(0),
            (belongs * own).sum(0) / 2 + 1,
            3 * chances.amax(0),
        ]
        return 3 * self.line_up(torch.stack(features, -1)).squeeze(-1)
