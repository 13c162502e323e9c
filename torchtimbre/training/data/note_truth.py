"""A batch's labels, and what a user might tell of them."""

import torch
from torch import Tensor

from torchtimbre.models.transformer.attention import NoteContext
from torchtimbre.training.data.note_batches import NoteBatch

_PART_BALANCE = 0.6  # a busy part must not crowd out the rest
# Shares of the passages of which the user is taken to know something.
_LINE_UP_NAMED = 0.2
_SOME_EXCLUDED = 0.05
_SOME_REVEALED = 0.2
_EXCLUDED = 0.15  # share of the classes that do not play
_MOST_REVEALED = 0.08  # share of the notes


class Truth:
    """A batch's labels, in the forms that the losses need."""

    def __init__(self, batch: NoteBatch, classes: int) -> None:
        self.batch = batch
        self.is_note = batch.label >= 0
        self.is_true = self.is_note & (batch.label < classes)
        self.same_passage = batch.passage[..., None] == batch.passage[:, None]
        self.same_part = self.same_passage & (batch.part[..., None] == batch.part[:, None])
        self.weight = self.same_part.sum(-1).float() ** -_PART_BALANCE * self.is_note
        self.has_class = batch.label[..., None] == torch.arange(classes, device=batch.label.device)
        self.plays = self.same_passage.float() @ self.has_class.float() > 0  # (rows, notes, classes)

    def context(self, allowed: Tensor) -> NoteContext:
        return NoteContext(self.batch.pitch, self.batch.onset, self.batch.offset, self.batch.passage, allowed)

    def _by_passage(self, *shape: int) -> Tensor:
        """`(rows, notes, *shape)` uniform numbers, the same for the notes of a passage."""
        passage = self.batch.passage
        numbers = torch.rand(*passage.shape, *shape, device=passage.device)
        return numbers[torch.arange(len(passage), device=passage.device)[:, None], passage]

    def draw_allowed(self) -> Tensor:
        """`(rows, notes, classes)`: mostly all, but users may name the line-up, rule classes out, or name notes."""
        kind = self._by_passage(1)
        is_named = (kind < _LINE_UP_NAMED) & self.plays.any(-1, keepdim=True)
        may_exclude = (kind > 1 - _SOME_EXCLUDED) & self.plays.any(-1, keepdim=True)
        is_excluded = is_named | (may_exclude & (self._by_passage(self.plays.shape[-1]) < _EXCLUDED))
        allowed = self.plays | ~is_excluded

        revealed_share = _MOST_REVEALED * self._by_passage() * (self._by_passage() < _SOME_REVEALED)
        is_revealed = self.is_true & (torch.rand_like(revealed_share) < revealed_share)
        return torch.where(is_revealed[..., None], self.has_class, allowed)
