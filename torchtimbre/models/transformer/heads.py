"""Reading answers from tokens: each note's class, whether it is false, its player, and who plays at all."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtimbre.functional._precision import full_precision, widened
from torchtimbre.models.transformer.attention import IMPOSSIBLE

EMBEDDING_SIZE = 48
LIKENESS_SHARPNESS = 10.0
"""Logits for a unit of cosine between two notes' embeddings."""

_LINE_UP_WIDTH = 16
_POWERS = (1, 3, 12)  # of a note's probability: the higher, the more only sure notes count
_LONGEST_SECONDS = 2.0
_MOST_NOTES = 256  # more tell no more about a line-up than training has shown
_FAINTEST_SHARE = 1e-4
_LOG_UNIT = 3.0


class Opinion(NamedTuple):
    """What is made of each note. The first axes are the tokens'."""

    logits: Tensor
    """One for each class."""
    false: Tensor
    """The logit that no instrument played the note."""
    embedding: Tensor
    """Unit vectors, alike for the notes of one player."""


class NoteHeads(nn.Module):
    """Tokens `(..., width)` -> their `Opinion`, never in half precision."""

    def __init__(self, width: int, classes: int) -> None:
        super().__init__()
        self.hidden = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.GELU())
        self.class_head = nn.Linear(2 * width, classes)
        self.false_head = nn.Linear(2 * width, 1)
        self.embedding_head = nn.Linear(2 * width, EMBEDDING_SIZE)

    def forward(self, tokens: Tensor) -> Opinion:
        hidden = self.hidden(tokens)
        embedding = nn.functional.normalize(widened(self.embedding_head(hidden)), dim=-1)
        return Opinion(widened(self.class_head(hidden)), widened(self.false_head(hidden))[..., 0], embedding)


@full_precision
def pool_over_players(logits: Tensor, embedding: Tensor, same_recording: Tensor) -> Tensor:
    """Each note's `(batch, notes, classes)` logits become the mean over the notes that sound like it."""
    likeness = LIKENESS_SHARPNESS * embedding @ embedding.mT
    return likeness.masked_fill(~same_recording, IMPOSSIBLE).softmax(-1) @ logits


def votes(opinion: Opinion, seconds: Tensor, allowed: Tensor) -> Tensor:
    """`(..., notes, classes, kinds)`: what each note says for each class being in the line-up."""
    probability = opinion.logits.masked_fill(~allowed, IMPOSSIBLE).softmax(-1)
    is_true = (-opinion.false.detach()).sigmoid()
    kinds = [probability**power for power in _POWERS]
    kinds.append(kinds[1] * seconds.clamp(0, _LONGEST_SECONDS)[..., None])
    return torch.stack(kinds, -1) * is_true[..., None, None]


class LineUpHead(nn.Module):
    """The logit that each class plays. All classes share its weights, so it also serves one that is added later."""

    def __init__(self) -> None:
        super().__init__()
        self.head = nn.Sequential(
            nn.Linear(len(_POWERS) + 2, _LINE_UP_WIDTH),
            nn.GELU(),
            nn.Linear(_LINE_UP_WIDTH, 1),
        )

    def forward(self, mean_votes: Tensor, count: Tensor) -> Tensor:
        """The mean of a recording's `votes`, `(..., classes, kinds)`, and its number of notes -> `(..., classes)`."""
        count = count.clamp(1, _MOST_NOTES)[..., None, None].expand_as(mean_votes[..., :1])
        features = torch.cat([mean_votes + _FAINTEST_SHARE, count], -1).log() / _LOG_UNIT
        return _LOG_UNIT * widened(self.head(features.to(next(self.parameters()).dtype)))[..., 0]
