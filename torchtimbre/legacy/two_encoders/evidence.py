"""What is known of a recording's notes before they are weighed against each other."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

IMPOSSIBLE = -1e4
"""The logit of a class that may not be chosen."""
LOG_FLOOR = -9.0
_BARRED_FALSE = -30.0


class Evidence(NamedTuple):
    """Notes in order of onset, on the first axis, or on the second in a batch of recordings."""

    logits: Tensor
    """One for each candidate instrument, and a last one for a false note."""
    player: Tensor
    gestures: Tensor
    loudness: Tensor
    pitch: Tensor
    onset: Tensor
    offset: Tensor

    @classmethod
    def padded(cls, recordings: Sequence["Evidence"]) -> "Evidence":
        """A batch of recordings that have the same number of logits."""
        return cls(*(pad_sequence(list(column), batch_first=True) for column in zip(*recordings)))


class Conditions(NamedTuple):
    """What holds for each whole recording of a batch."""

    length: Tensor
    """`(batch,)`: its notes, without the padding."""
    classes: Tensor
    """`(batch, logits)`: the model's class for each logit, or -1 for an instrument that it knows nothing about."""
    allowed: Tensor
    """`(batch, logits)`: which may be chosen."""
    named: Tensor
    """`(batch,)`: whether all that are allowed do play."""
    found: Tensor
    """`(batch,)`: whether the notes come from a note finder, and so may be false."""
    drums: Tensor
    """`(batch,)`: the probability that drums play."""

    def is_note(self, notes: int) -> Tensor:
        """`(batch, notes)`: False for padding."""
        return torch.arange(notes, device=self.length.device) < self.length[:, None]

    def rows_of(self, table: Tensor) -> Tensor:
        """`(batch, logits, width)`: each logit's row of a `(classes, width)` table, or zeros."""
        return table[self.classes] * (self.classes >= 0)[..., None]

    def barred(self, like: Tensor) -> Tensor:
        """`(batch, 1, logits)`: what to add to logits so that only what is possible is chosen."""
        false = torch.where(self.found, 0, _BARRED_FALSE)[:, None]
        offsets = torch.where(self.allowed, 0, IMPOSSIBLE) + torch.nn.functional.pad(false, (like.shape[-1] - 1, 0))
        return offsets[:, None].to(like.dtype)
