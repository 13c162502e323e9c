"""Training all of the recogniser that comes after its encoders: the parts, the context and the drum detector."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from torchtimbre.legacy.training.averaging import averaged_with_start
from torchtimbre.legacy.training.heard_passages import Hearing, Piece, PiecePool
from torchtimbre.legacy.two_encoders.context import ContextOutput, of_others
from torchtimbre.legacy.two_encoders.evidence import Conditions, Evidence
from torchtimbre.legacy.two_encoders.part_recogniser import PartRecogniser
from torchtimbre.training.data.datamodule import MixtureDataModule
from torchtimbre.training.fitting import cache_path, fit
from torchtimbre.training.modules.base import MuonModule
from torchtimbre.training.recipe import Recipe

_VISITS = 8  # to each passage, on average: hearing one costs far more than learning from it
_PIECES_PER_PASSAGE = 2  # of the recipe's batch size
_LEARNING_RATE = 5e-3
_WEIGHT_DECAY = 0.02
# Shares of the visits.
_NAMED = 0.25
_MAY_BE_FALSE = 0.1  # of those with no false note
_ALL_CLASSES_UNKNOWN = 0.15
_CLASS_UNKNOWN = 0.05
_DRUMS_MISHEARD = 0.08
# The largest deviation of a part's logits. A stranger misleads in all their notes alike, and more so in a band.
_PART_BIAS = 0.3
_BAND_PART_BIAS = 1.5
_FALSE_BIAS_SHARE = 0.3
_MOST_PARTS = 32
_PART_BALANCE = 0.6  # a part with few notes counts nearly as much as a busy one
# Weights of the losses, beside the last round's naming.
_EARLIER_WEIGHT = 0.1
_LINES_WEIGHT = 0.3
_GROUPING_WEIGHT = 0.3
_LINE_UP_WEIGHT = 0.1
_DRUMS_WEIGHT = 0.3


def _happens(probability: float, like: Tensor) -> Tensor:
    return torch.rand(like.shape, device=like.device) < probability


def _as_strangers(piece: Piece) -> Evidence:
    """The evidence as if other players played: each part misleads in a way of its own."""
    logits = piece.evidence.logits
    batch, _, classes = logits.shape
    bias = torch.randn(batch, _MOST_PARTS, classes, device=logits.device)
    bias[..., -1] *= _FALSE_BIAS_SHARE
    bias = bias.gather(1, (piece.part % _MOST_PARTS)[..., None].expand_as(logits))
    spread, sharpness = torch.rand(2, batch, 1, 1, device=logits.device)
    spread = spread * torch.where(piece.drums, _BAND_PART_BIAS, _PART_BIAS)[:, None, None]
    return piece.evidence._replace(logits=(logits * (0.8 + 0.4 * sharpness) + spread * bias).to(logits.dtype))


def _draw_conditions(piece: Piece, plays: Tensor) -> Conditions:
    """What the user might have said of each piece. `plays` is `(batch, logits)`."""
    classes = torch.arange(plays.shape[1], device=plays.device).expand_as(plays)
    is_false = classes == plays.shape[1] - 1
    named = _happens(_NAMED, piece.found) & plays[:, :-1].any(-1)
    unknown = _happens(_ALL_CLASSES_UNKNOWN, named)[:, None] | _happens(_CLASS_UNKNOWN, plays)
    doubt = torch.rand(named.shape, device=named.device) ** 4 / 2
    hears_drums = piece.drums ^ _happens(_DRUMS_MISHEARD, named)
    return Conditions(
        length=(piece.label >= 0).sum(-1),
        classes=classes.masked_fill(unknown & ~is_false, -1),
        allowed=plays | is_false | ~named[:, None],
        named=named,
        found=piece.found | _happens(_MAY_BE_FALSE, named),
        drums=torch.where(hears_drums, 1 - doubt, doubt).to(piece.evidence.logits.dtype),
    )


def _naming_loss(logits: Tensor, piece: Piece) -> Tensor:
    """`(..., batch, notes, logits)` -> `(..., batch)`."""
    is_note = piece.label >= 0
    part_size = ((piece.part[..., None] == piece.part[:, None]) & is_note[:, None]).sum(-1)
    weight = is_note * part_size.clamp_min(1).float() ** -_PART_BALANCE
    target = piece.label.clamp_min(0)[..., None].expand(*logits.shape[:-1], 1)
    surprise = -logits.float().log_softmax(-1).gather(-1, target)[..., 0]
    return (surprise.where(is_note, 0) * weight).sum(-1) / weight.sum(-1)


def _grouping_loss(output: ContextOutput, piece: Piece) -> Tensor:
    is_pair = output.same_part.isfinite()
    part = piece.part[..., None]
    same_part = (part == of_others(piece.part, output.others)) & (part >= 0)
    logits = output.same_part.float().where(is_pair, 0)
    losses = binary_cross_entropy_with_logits(logits, same_part.float(), reduction="none")
    return (losses * is_pair).sum((1, 2)) / is_pair.sum((1, 2)).clamp_min(1)


def context_loss(model: PartRecogniser, piece: Piece) -> Tensor:
    """Of a padded batch. Nothing in it waits for the device."""
    classes = torch.arange(len(model.classes) + 1, device=piece.label.device)
    plays = (piece.label[..., None] == classes).any(1)
    conditions = _draw_conditions(piece, plays)
    along_lines, output = model.in_context(_as_strangers(piece), conditions)
    rounds = _naming_loss(output.logits, piece)
    line_up = binary_cross_entropy_with_logits(output.line_up.float(), plays[:, :-1].float(), reduction="none")
    loss = rounds[-1] + _EARLIER_WEIGHT * rounds[:-1].sum(0)
    loss = loss + _GROUPING_WEIGHT * _grouping_loss(output, piece)
    loss = loss + _LINE_UP_WEIGHT * line_up.sum(-1) * ~conditions.named
    if model.parts is not None:
        loss = loss + _LINES_WEIGHT * _naming_loss(along_lines.logits + conditions.barred(along_lines.logits), piece)
    return loss.mean()


class ContextModule(MuonModule):
    """Trains all of a `PartRecogniser` but its encoders, on what a `PiecePool` gives."""

    def __init__(self, model: PartRecogniser) -> None:
        super().__init__(model, _LEARNING_RATE, _WEIGHT_DECAY)
        model.requires_grad_(True)
        model.listeners.requires_grad_(False)

    def training_step(self, batch: tuple[Piece, Tensor, Tensor]) -> Tensor:
        piece, drum_levels, drums = batch
        dtype = self.model.context.by_class.dtype
        loss = context_loss(self.model, piece._replace(evidence=Evidence(*(x.to(dtype) for x in piece.evidence))))
        if self.model.drums is not None:
            logits = self.model.drums(drum_levels.to(dtype)).float()
            loss = loss + _DRUMS_WEIGHT * binary_cross_entropy_with_logits(logits, drums.float())
        self.log_loss(loss)
        return loss


def learn_context(
    recipe: Recipe, model: PartRecogniser, held_out: Sequence[Hearing], known: Hearing, out: Path, resume: bool
) -> None:
    """`held_out` has each fold with the encoders that lack it, and `known` everyone with the finished encoders."""
    hearings = [hearing for fold in held_out for hearing in (fold, known)] or [known]
    batch_size = _PIECES_PER_PASSAGE * recipe.batch_size
    count = max(recipe.context_epochs * recipe.steps_per_epoch * batch_size // _VISITS, 1)
    pool = PiecePool(hearings, count, recipe.seed, cache_path(out))
    data = MixtureDataModule(pool, None, batch_size, recipe.steps_per_epoch, recipe.seed, 0)
    # The drum detector is so small that it learns all that it can here, and its start would only dilute that.
    finished = averaged_with_start(model, recipe.init_share, not_averaged=("drums.",))
    fit(ContextModule(model), data, recipe, out, resume, finished, epochs=recipe.context_epochs)
