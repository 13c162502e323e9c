"""Training the recogniser's encoders to judge each note on its own."""

from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy
from torchmetrics.classification import MulticlassAccuracy

from torchtimbre._numbers import check_count
from torchtimbre.legacy.two_encoders.part_recogniser import Encoded, PartRecogniser
from torchtimbre.mixing.chords.mixer import Chords
from torchtimbre.mixing.passages import Passages
from torchtimbre.models.patches import NoteTable
from torchtimbre.training.modules.base import MuonModule

NOTES_PER_PASSAGE = 20
_REMEMBERED_NOTES = 40_000  # of 23 kB each
_LABEL_SMOOTHING = 0.05
_PLAYER_WEIGHT = 0.4
_PLAYER_SHARPNESS = 8.0
_OTHER_PASSAGE_DISCOUNT = 2.0  # logits
# How notes are drawn: a busy part must not crowd out the rest.
_PART_BALANCE = 0.8
_FALSE_NOTE_WEIGHT = 1 / 3
_NO_ATTACK_WEIGHT = 1 / 4
# Of the classes' log frequencies, how much is kept out of the logits. A part's notes would each count it anew.
_PRIOR_REMOVED = 0.5
_CROPPED = 0.04  # share of notes heard only while they sound, as `classify` may be asked to


class NoteBatch(NamedTuple):
    """Some notes of a batch of passages: their patches, labels, passages and parts."""

    patch: Tensor
    label: Tensor
    item: Tensor
    part: Tensor


def note_table(batch: Passages | Chords) -> NoteTable:
    return NoteTable(torch.where(batch.label >= 0, batch.pitch, -1), batch.onset, batch.offset)


def _parts(batch: Passages | Chords) -> Tensor:
    if isinstance(batch, Passages):
        return batch.part
    return torch.arange(batch.label.shape[1], device=batch.label.device).expand_as(batch.label)


def _draw_notes(batch: Passages | Chords, per_passage: int) -> tuple[Tensor, Tensor]:
    """The passage and the place of a fixed number of notes, so that nothing waits for the device."""
    part = _parts(batch)
    passages, notes = part.shape
    is_note = batch.label >= 0
    part_size = ((part[..., None] == part[:, None]) & is_note[:, None]).sum(-1)
    weight = part_size.float() ** -_PART_BALANCE
    weight = torch.where(part < 0, weight * _FALSE_NOTE_WEIGHT, weight)
    weight = torch.where(batch.onset < 0, weight * _NO_ATTACK_WEIGHT, weight)
    # Weighted sampling without replacement: the largest values of log(u) / weight win.
    priority = (torch.rand_like(weight).log() / weight).masked_fill(~is_note, -torch.inf)
    chosen = priority.flatten().topk(min(per_passage, notes) * passages).indices.sort().values
    return chosen // notes, chosen % notes


@torch.no_grad()  # nothing before the network has weights, so the gradient may stop there
def sample_notes(model: PartRecogniser, batch: Passages | Chords, per_passage: int = NOTES_PER_PASSAGE) -> NoteBatch:
    item, index = _draw_notes(batch, per_passage)
    patch = model.patches.of_notes(batch.audio, note_table(batch), item, index)
    label = batch.label[item, index]
    if model.training:
        time = model.patches.frames * (model.hop_length / model.sample_rate)
        length = (batch.offset - batch.onset)[item, index, None].clamp_min(0)
        is_whole = torch.rand(len(patch), 1, device=patch.device) > _CROPPED
        patch *= (is_whole | ((time >= 0) & (time <= length)))[..., None]
    return NoteBatch(patch, label, item, torch.where(label >= 0, _parts(batch)[item, index], -1))


def _joined(batches: list[NoteBatch]) -> NoteBatch:
    """One batch, in which the passages of each stay apart."""
    apart = (batch._replace(item=batch.item * len(batches) + number) for number, batch in enumerate(batches))
    return NoteBatch(*map(torch.cat, zip(*apart)))


def _same_player_loss(player: Tensor, item: Tensor, part: Tensor) -> Tensor:
    """Within a passage, each note should lie nearer to the notes of its part than to the others."""
    is_true = part >= 0
    is_other = ~torch.eye(len(item), dtype=torch.bool, device=item.device) & is_true[:, None] & is_true
    same_passage = item[:, None] == item
    same_part = is_other & same_passage & (part[:, None] == part)
    # Notes of other passages are negatives too, but weak ones, since they may have the same player.
    logits = _PLAYER_SHARPNESS * player @ player.T - _OTHER_PASSAGE_DISCOUNT * ~same_passage
    log_probabilities = logits.masked_fill(~is_other, -1e4).log_softmax(-1)
    return -((log_probabilities * same_part).sum(-1) / same_part.sum(-1).clamp_min(1)).mean()


def _loss(encoded: Encoded, notes: NoteBatch, prior: Tensor) -> Tensor:
    logits = encoded.logits.float() + prior
    naming = cross_entropy(logits, notes.label, ignore_index=-1, label_smoothing=_LABEL_SMOOTHING, reduction="sum")
    grouping = _same_player_loss(encoded.player.float(), notes.item, notes.part)
    return naming / len(notes.label) + _PLAYER_WEIGHT * grouping


class RecogniserModule(MuonModule):
    """Trains the encoders of a `PartRecogniser` on `Passages` or `Chords`. `ListeningModule` is its earlier name.

    It logs `loss`, and `accuracy`: the mean recall of the classes in the validation batches.

    Args:
        model: the recogniser. Its context is left as it is.
        learning_rate: the highest, after a short warm-up.
        weight_decay: of the hidden layers.
        replay: earlier batches of the same epoch that each step revisits, since rendering a note costs more than
            learning from it.
    """

    counts: Tensor

    def __init__(
        self, model: PartRecogniser, learning_rate: float = 3e-3, weight_decay: float = 0.05, replay: int = 1
    ) -> None:
        super().__init__(model, learning_rate, weight_decay)
        check_count("replay", replay, 0)
        model.requires_grad_(False)
        model.listeners.requires_grad_(True)
        model.exemplars = {}  # they are features of the encoders as they were
        self.replay = replay
        self._remembered = deque[NoteBatch]()
        self.accuracy = MulticlassAccuracy(len(model.classes) + 1, ignore_index=-1)
        self.register_buffer("counts", torch.ones(len(model.classes), dtype=torch.long))

    def _prior(self, label: Tensor) -> Tensor:
        """Count these labels too, and give each class's offset to the logits. False notes have none."""
        self.counts += (label[:, None] == torch.arange(len(self.counts), device=label.device)).sum(0)
        log_frequency = (self.counts / self.counts.float().mean()).log()
        return torch.nn.functional.pad(_PRIOR_REMOVED * log_frequency, (0, 1))

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        self._remembered.clear()

    def training_step(self, batch: Passages | Chords) -> Tensor:
        fresh = sample_notes(self.model, batch)
        revisited = torch.randperm(len(self._remembered), device="cpu")[: self.replay].tolist()
        notes = _joined([fresh, *(self._remembered[index] for index in revisited)])
        self._remembered.append(fresh)
        if len(self._remembered) * NOTES_PER_PASSAGE * len(batch.audio) > _REMEMBERED_NOTES:
            self._remembered.popleft()
        prior = self._prior(fresh.label)
        # Each encoder must do on its own, or one would lean on the other.
        loss = torch.stack([_loss(encoded, notes, prior) for encoded in self.model.hear_apart(notes.patch)]).mean()
        self.log_loss(loss)
        return loss

    def validation_step(self, batch: Passages | Chords) -> None:
        notes = sample_notes(self.model, batch)
        self.accuracy.update(self.model.hear(notes.patch).logits.argmax(-1), notes.label)

    def on_validation_epoch_end(self) -> None:
        self.log("accuracy", self.accuracy.compute(), prog_bar=True, sync_dist=True)
        self.accuracy.reset()


ListeningModule = RecogniserModule
