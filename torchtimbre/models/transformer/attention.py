"""Attention over notes, steered by how each pair of them lies in pitch and time."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

IMPOSSIBLE = -1e4
"""The logit of what may not be chosen."""

_RELATIONS = 9
_RELATION_WIDTH = 16
_OCTAVE = 12.0
_STEP_SEMITONES = 3.0
_NEAR_SECONDS = 1.0
_TOGETHER_SECONDS = 0.04
_FOLLOWING_SECONDS = 0.08
_SHORTEST_SECONDS = 0.03
_LEVEL_UNIT_DB = 10.0
_LIKENESS_GAIN = 3.0
_MOST_UNITS = 3.0


class NoteContext(NamedTuple):
    """What is known of notes besides their sound. Each is `(batch, notes)`, and times are in seconds."""

    pitch: Tensor
    onset: Tensor
    offset: Tensor
    recording: Tensor
    """Several recordings can share a row: only notes with the same number hear each other. Padding has -1."""
    allowed: Tensor
    """`(batch, notes, classes)`: which classes each note may have."""

    def same_recording(self) -> Tensor:
        """`(batch, notes, notes)`."""
        return self.recording[..., None] == self.recording[:, None]


def _apart(value: Tensor) -> Tensor:
    return value[:, None] - value[..., None]


def _nearness(distance: Tensor, scale: float) -> Tensor:
    """1 at no distance, and a half at `scale`."""
    return scale / (scale + distance.abs())


def relations(notes: NoteContext, loudness: Tensor, embedding: Tensor) -> Tensor:
    """`(batch, notes, notes, _RELATIONS)`: what tells whether two notes have one player, or play together."""
    onset = notes.onset[..., None]
    offset = notes.offset[..., None]
    length = (offset - onset).clamp_min(_SHORTEST_SECONDS)
    gap = torch.maximum(onset, onset.mT) - torch.minimum(offset, offset.mT)  # negative while both sound
    interval = _apart(notes.pitch)
    columns = [
        _LIKENESS_GAIN * embedding @ embedding.mT,
        (interval / _OCTAVE).clamp(-_MOST_UNITS, _MOST_UNITS),
        2 * _nearness(interval, _STEP_SEMITONES),
        2 * _nearness(_apart(notes.onset), _NEAR_SECONDS),
        2 * _nearness(_apart(notes.onset), _TOGETHER_SECONDS),
        2 * _nearness(_apart(notes.offset), _FOLLOWING_SECONDS),
        2 * _nearness(gap, _FOLLOWING_SECONDS),
        2 * (-gap / torch.minimum(length, length.mT)).clamp(0, 1),
        (_apart(loudness) / _LEVEL_UNIT_DB).clamp(-_MOST_UNITS, _MOST_UNITS),
    ]
    return torch.stack([column.to(embedding.dtype) for column in columns], -1)


class _Layer(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.project = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width, bias=False))
        self.merge = nn.Linear(width, width, bias=False)
        self.feed_forward = nn.Sequential(
            nn.LayerNorm(width),
            nn.Linear(width, 2 * width),
            nn.GELU(),
            nn.Linear(2 * width, width),
        )

    def forward(self, tokens: Tensor, bias: Tensor) -> Tensor:
        query, key, value = self.project(tokens).unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        weights = (query @ key.mT * query.shape[-1] ** -0.5 + bias).softmax(-1)
        tokens = tokens + self.merge((weights @ value).transpose(1, 2).flatten(2))
        return tokens + self.feed_forward(tokens)


class NoteAttention(nn.Module):
    """Tokens `(batch, notes, width)` -> the same, each among the other notes of its recording."""

    def __init__(self, width: int, layers: int, heads: int) -> None:
        super().__init__()
        self.bias_head = nn.Sequential(
            nn.Linear(_RELATIONS, _RELATION_WIDTH),
            nn.ReLU(),
            nn.Linear(_RELATION_WIDTH, heads, bias=False),
        )
        self.layers = nn.ModuleList(_Layer(width, heads) for _ in range(layers))

    def forward(self, tokens: Tensor, notes: NoteContext, loudness: Tensor, embedding: Tensor) -> Tensor:
        pairs = relations(notes, loudness, embedding.to(next(self.parameters()).dtype))
        bias = _MOST_UNITS * self.bias_head(pairs).movedim(-1, 1)  # (batch, heads, notes, notes)
        bias = bias.masked_fill(~notes.same_recording()[:, None], IMPOSSIBLE).contiguous()
        for layer in self.layers:
            tokens = layer(tokens, bias)
        return tokens
