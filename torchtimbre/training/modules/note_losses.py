"""What a `NoteTransformer` is asked to learn."""

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from torchtimbre.functional._precision import full_precision
from torchtimbre.models.transformer.attention import IMPOSSIBLE
from torchtimbre.models.transformer.heads import LIKENESS_SHARPNESS
from torchtimbre.models.transformer.network import Judgement
from torchtimbre.training.data.note_truth import Truth

_LABEL_SMOOTHING = 0.03
# The weight of each loss, beside 1 for the names after attention.
_ALONE = 0.6
_GROUPING = 0.25
_FALSE = 0.3
_LINE_UP = 0.1
_CLASS_BALANCE = 0.5  # 1 would give every class the same total weight
_RAREST = 0.25  # of an even share; it is added, so that no class gets a huge weight


class ClassBalance(nn.Module):
    """Weighs each note by how rare its class has been so far. Without it, doubtful notes all go to the common ones."""

    seen: Tensor

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.register_buffer("seen", torch.ones(classes))

    def forward(self, truth: Truth) -> Tensor:
        """`(rows, notes)`, with 0 for what is no true note."""
        weights = truth.has_class * truth.weight[..., None]  # (rows, notes, classes)
        self.seen += weights.sum((0, 1))
        commonness = self.seen / self.seen.mean()
        return (weights * (commonness + _RAREST) ** -_CLASS_BALANCE).sum(-1)


def _mean(loss: Tensor, weight: Tensor) -> Tensor:
    return (loss * weight).sum() / weight.sum().clamp_min(1e-6)


def _naming_loss(logits: Tensor, allowed: Tensor, truth: Truth, weight: Tensor) -> Tensor:
    spread = allowed / allowed.sum(-1, keepdim=True)
    target = torch.lerp(truth.has_class.float(), spread, _LABEL_SMOOTHING)
    loss = cross_entropy(logits.flatten(0, 1), target.flatten(0, 1), reduction="none")
    return _mean(loss.view_as(weight), weight)


@full_precision
def _grouping_loss(embedding: Tensor, truth: Truth) -> Tensor:
    """Each note should lie nearer to the notes of its part than to the others of its row."""
    is_self = torch.eye(embedding.shape[1], dtype=torch.bool, device=embedding.device)
    # Another passage may have the very same player.
    same_class = truth.batch.label[..., None] == truth.batch.label[:, None]
    counts = truth.is_true[:, None] & ~is_self & (truth.same_passage | ~same_class)
    is_partner = counts & truth.same_part
    likeness = LIKENESS_SHARPNESS * embedding @ embedding.mT
    log_shares = likeness.masked_fill(~counts, IMPOSSIBLE).log_softmax(-1)
    partners = is_partner.sum(-1)
    loss = -(log_shares * is_partner).sum(-1) / partners.clamp_min(1)
    return _mean(loss, truth.weight * (partners > 0))


def _false_loss(logit: Tensor, truth: Truth) -> Tensor:
    loss = binary_cross_entropy_with_logits(logit, (~truth.is_true).float(), reduction="none")
    return _mean(loss, truth.weight * truth.batch.is_found)


def _line_up_loss(logits: Tensor, allowed: Tensor, truth: Truth) -> Tensor:
    loss = binary_cross_entropy_with_logits(logits, truth.plays.float(), reduction="none")
    return _mean((loss * allowed).sum(-1), truth.is_note / truth.same_passage.sum(-1))


def total_loss(judgement: Judgement, allowed: Tensor, truth: Truth, naming_weight: Tensor) -> Tensor:
    alone, together, line_up = judgement
    naming = _naming_loss(judgement.logits(allowed), allowed, truth, naming_weight)
    naming_alone = _naming_loss(alone.logits, torch.ones_like(allowed), truth, naming_weight)
    grouping = _grouping_loss(alone.embedding, truth) + _grouping_loss(together.embedding, truth)
    false = _ALONE * _false_loss(alone.false, truth) + _false_loss(together.false, truth)
    who_plays = _line_up_loss(line_up, allowed, truth)
    return naming + _ALONE * naming_alone + _GROUPING * grouping + _FALSE * false + _LINE_UP * who_plays
