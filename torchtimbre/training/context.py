"""Training the recogniser's context on what is heard in passages.

Half are a twin's hearing of players that it never trained on, and half the recogniser's own of players that it knows.
The first alone would leave the context too doubtful, since a twin learns less, and the second too sure. From a single
twin it would also learn to undo that twin's own mistakes, which the recogniser does not make. In half of each, the
notes are those that the bundled note finder finds.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributed, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from torchtimbre.data.bank import NoteBank
from torchtimbre.mixing.dice import Dice
from torchtimbre.mixing.passages import PassageMixer
from torchtimbre.models.context import Evidence
from torchtimbre.models.part_recogniser import PartRecogniser
from torchtimbre.models.storage import WEIGHTS, read_model
from torchtimbre.training.base import MuonModule
from torchtimbre.training.datamodule import MixtureDataModule
from torchtimbre.training.fitting import fit
from torchtimbre.training.found import with_found_notes
from torchtimbre.training.listening import note_table
from torchtimbre.training.recipe import Recipe

_SECONDS = (5.0, 10.0, 16.0, 24.0)
_VISITS = 10  # to each passage, on average: hearing one costs far more than learning from it
_LATE_ENTRIES = 0.12
_NAMED, _UNKNOWN_CLASSES = 0.25, 0.3  # shares of the visits
_PART_BIAS = 0.3  # the largest deviation of a part's logits, so that no two visits to a passage are alike
_LEARNING_RATE, _WEIGHT_DECAY = 8e-3, 0.02
_NOTES_AT_ONCE = 64
_POOL_STREAM = 3  # the data module's streams are 0 and 1, and k-means has 2


class Piece(NamedTuple):
    evidence: Evidence
    label: Tensor
    part: Tensor


class _Ear(nn.Module):
    """A listener, and the players that it is to hear."""

    def __init__(self, listener: PartRecogniser, mixer: PassageMixer) -> None:
        super().__init__()
        self.listener, self.mixer = listener.eval(), mixer
        self.finder: Any = read_model(WEIGHTS / "pitch.safetensors")

    @torch.no_grad()
    def forward(self, seconds: float, found: bool, seed: tuple[int, ...]) -> Piece:
        settings = replace(self.mixer.settings, seconds=seconds, late_entries=_LATE_ENTRIES)
        if found:
            settings = replace(settings, false_notes=0, missing_notes=0, timing_error=0)
        for attempt in range(100):
            passage = self.mixer.render(1, (*seed, attempt), settings)
            if found:
                passage = with_found_notes(passage, self.finder, len(self.mixer.classes))
            if passage.label[0, 0] >= 0:
                break
        index = (passage.label[0] >= 0).nonzero()[:, 0]
        patch = self.listener.patches.of_notes(passage.audio, note_table(passage), torch.zeros_like(index), index)
        logits, _, player, loudness = map(torch.cat, zip(*map(self.listener.hear, patch.split(_NOTES_AT_ONCE))))
        label, part, *notes = (column[0, index] for column in passage[1:6])
        return Piece(Evidence(logits, player, loudness, *notes), label, part)


class HeardPieces(nn.Module):
    """A mixer of `Piece`s. Each rank draws from `count` passages of its own, and hears each when it is first drawn."""

    def __init__(self, ears: Sequence[_Ear], count: int, seed: int) -> None:
        super().__init__()
        self.ears, self.classes = nn.ModuleList(ears), ears[0].mixer.classes
        self.count, self.seed, self.pieces = count, seed, dict[int, Piece]()

    def hear(self, number: int) -> Piece:
        rank = distributed.get_rank() if distributed.is_available() and distributed.is_initialized() else 0
        turn, ear = divmod(number, len(self.ears))
        lap, length = divmod(turn, len(_SECONDS))
        return self.ears[ear](_SECONDS[length], lap % 2 == 1, (self.seed, _POOL_STREAM, rank, number))

    def forward(self, batch_size: int, seed: Any) -> list[Piece]:
        numbers = Dice(seed).below(self.count, batch_size).tolist()
        self.pieces |= {number: self.hear(number) for number in numbers if number not in self.pieces}
        return [self.pieces[number] for number in numbers]


def _varied(piece: Piece) -> Piece:
    """The piece as if other players played it: each part misleads in a way of its own."""
    logits = piece.evidence.logits
    bias = torch.randn(int(piece.part.max()) + 2, logits.shape[1], device=logits.device)
    bias[:, -1] *= 0.3
    spread, sharpness = (torch.rand(2, device="cpu") * torch.tensor([_PART_BIAS, 0.4], device="cpu")).tolist()
    logits = logits * (0.8 + sharpness) + spread * bias[piece.part + 1]
    return piece._replace(evidence=piece.evidence._replace(logits=logits))


class ContextModule(MuonModule):
    """Trains a `PartRecogniser`'s context, and nothing else of it."""

    def __init__(self, model: PartRecogniser) -> None:
        super().__init__(model, _LEARNING_RATE, _WEIGHT_DECAY)
        model.requires_grad_(False).context.requires_grad_(True)

    def _loss(self, piece: Piece) -> Tensor:
        (evidence, label, part), false = _varied(piece), len(self.model.classes)
        is_named, is_unknown, is_found = (
            torch.rand(3, device="cpu") < torch.tensor([_NAMED, _UNKNOWN_CLASSES, 0.1])
        ).tolist()
        plays = torch.arange(false + 1, device=label.device)[:, None].eq(label).any(-1)
        is_found, is_named = is_found or bool(plays[-1]), is_named and bool(plays[:-1].any())
        columns = torch.arange(false + 1, device=label.device)
        columns = columns[(plays | (columns == false)) if is_named else slice(None)]
        code = self.model.context.by_class[columns] * (not is_unknown)
        verdict = self.model.context(evidence._replace(logits=evidence.logits[:, columns]), code, is_named, is_found)
        # A part with few notes counts nearly as much as a busy one.
        weight = (part[:, None] == part).sum(-1) ** -0.5
        target = torch.searchsorted(columns, label)
        naming = [
            cross_entropy(logits.float(), target, reduction="none") @ weight / weight.sum() for logits in verdict.logits
        ]
        judged = verdict.same_part.isfinite()
        together = ((part[:, None] == part[verdict.others]) & (part[:, None] >= 0)).float()
        grouping = binary_cross_entropy_with_logits(verdict.same_part[judged], together[judged], reduction="sum")
        line_up = binary_cross_entropy_with_logits(verdict.line_up, plays[columns[:-1]].float(), reduction="sum")
        return (
            naming[-1]
            + 0.1 * sum(naming[:-1])
            + 0.3 * grouping / judged.sum().clamp_min(1)
            + 0.1 * line_up * (not is_named)
        )

    def training_step(self, pieces: list[Piece]) -> Tensor:
        loss = torch.stack([self._loss(piece) for piece in pieces]).mean()
        self.log_loss(loss)
        return loss


def learn_context(
    recipe: Recipe,
    model: PartRecogniser,
    strange: Sequence[tuple[Any, NoteBank]],
    known: tuple[Any, NoteBank],
    out: Path,
    resume: bool,
) -> None:
    """`strange` has each twin with its strangers' notes, and `known` the finished listeners with everyone's."""
    settings = recipe.passage_settings()
    sure, *unsure = (_Ear(own, PassageMixer(bank, settings, classes=model.classes)) for own, bank in (known, *strange))
    hearing = [ear for twin in unsure for ear in (twin, sure)]
    count = max(recipe.context_epochs * recipe.steps_per_epoch * recipe.batch_size // _VISITS, 1)
    pieces = HeardPieces(hearing, count, recipe.seed)
    data = MixtureDataModule(pieces, None, recipe.batch_size, recipe.steps_per_epoch, recipe.seed, 0)
    fit(ContextModule(model), data, recipe, out, recipe.context_epochs, resume)
