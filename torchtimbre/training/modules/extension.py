"""Teaching a recogniser more classes, or more of its own, without the data that it learned from.

The network stays as it is. Only the last layer's rows of the material's classes change, so every other logit is kept
exactly. On the exemplars that the model holds, the old answers must stand.
"""

from collections import deque
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchtimbre.mixing.passages import Passages
from torchtimbre.models.transformer.network import NoteTransformer
from torchtimbre.training.data.exemplars import exemplar_tokens, note_tokens
from torchtimbre.training.modules.base import GradientModule

NEW_CLASS_LOGIT = -5.0
"""Before it has learned anything."""

_REMEMBERED_BATCHES = 48
_NOTES_PER_BATCH = 48
_EXEMPLARS_PER_STEP = 1024
_RATE_FACTOR = 6.0  # one layer takes larger steps than a whole network
_TAUGHT_WEIGHT = 0.05  # of the material's notes together, beside 1 for all the others
_EXEMPLAR_NOISE = 0.7  # deviations; each exemplar then stands for the notes around it


class ExtensionModule(GradientModule):
    """Learns `changes` to the `rows` of the class heads. A row past the model's classes is a new class.

    `taught` has, for each of the mixer's labels, its place among the `rows`, or -1.
    """

    rows: Tensor
    taught: Tensor
    exemplars: Tensor

    def __init__(
        self, model: NoteTransformer, rows: Sequence[int], taught: Sequence[int], learning_rate: float, decay: float
    ) -> None:
        super().__init__(model.requires_grad_(False), _RATE_FACTOR * learning_rate, decay)
        self.added = sum(row >= len(model.classes) for row in rows)
        size = model.network.alone.class_head.in_features
        self.changes = nn.ModuleList(nn.Linear(size, len(rows)) for _ in model.network.heads)
        for weight in self.changes.parameters():
            nn.init.zeros_(weight)
        self.register_buffer("rows", torch.tensor(rows), persistent=False)
        self.register_buffer("taught", torch.tensor(taught), persistent=False)
        self.register_buffer("exemplars", exemplar_tokens(model), persistent=False)
        self._remembered = deque[tuple[Tensor, Tensor, Tensor]](maxlen=_REMEMBERED_BATCHES)

    def train(self, mode: bool = True) -> "ExtensionModule":
        """The model's dropout stays off."""
        super().train(mode)
        self.model.eval()
        return self

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        self._remembered.clear()

    def _surprise(self, stage: int, tokens: Tensor, taught: Tensor) -> Tensor:
        """Of each note: at its class if that is taught, and else at what the model said before."""
        heads = self.model.network.heads[stage]
        hidden = heads.hidden(tokens.to(heads.class_head.weight.dtype))
        before = heads.class_head(hidden).float()
        logits = nn.functional.pad(before, (0, self.added), value=NEW_CLASS_LOGIT)
        logits = logits.index_add(1, self.rows, self.changes[stage](hidden).float())
        kept = nn.functional.pad(before.softmax(-1), (0, self.added))
        own = self.rows[taught, None] == torch.arange(logits.shape[1], device=logits.device)
        return nn.functional.cross_entropy(logits, torch.where(taught[:, None] >= 0, own, kept), reduction="none")

    def training_step(self, passages: Passages) -> Tensor:
        tokens, label = note_tokens(self.model, passages, len(self.taught), _NOTES_PER_BATCH)
        self._remembered.append((tokens, self.taught[label], label >= 0))
        tokens, taught, is_note = map(torch.cat, zip(*self._remembered))
        if len(self.exemplars):
            drawn = torch.randint(len(self.exemplars), (2, _EXEMPLARS_PER_STEP), device=self.device)
            known, other = self.exemplars[drawn]
            # Doubtful notes lie between the classes, and a new class must not claim that space.
            known = known + torch.rand_like(known[:, :1, :1]) * other
            tokens = torch.cat([tokens, known + _EXEMPLAR_NOISE * torch.randn_like(known)])
            taught = nn.functional.pad(taught, (0, len(known)), value=-1)
            is_note = nn.functional.pad(is_note, (0, len(known)), value=True)
        is_taught = is_note & (taught >= 0)
        is_kept = is_note & (taught < 0)
        weight = _TAUGHT_WEIGHT * is_taught / is_taught.sum().clamp_min(1) + is_kept / is_kept.sum().clamp_min(1)
        surprise = sum(self._surprise(stage, tokens[:, stage], taught) for stage in range(len(self.changes)))
        loss = (surprise * weight).sum()
        self.log_loss(loss)
        return loss
