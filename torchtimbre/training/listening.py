"""Training the recogniser to judge each note on its own."""

from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor
from torchmetrics.classification import MulticlassAccuracy

from torchtimbre._checks import check_count
from torchtimbre.mixing.mixer import Chords
from torchtimbre.mixing.passages import Passages
from torchtimbre.models.part_recogniser import Heard, PartRecogniser
from torchtimbre.models.patches import NoteTable
from torchtimbre.training.base import MuonModule

NOTES_PER_PASSAGE = 20
_REMEMBERED_NOTES = 40_000  # of 23 kB each
_LABEL_SMOOTHING = 0.05
_PLAYER_WEIGHT, _PLAYER_SHARPNESS = 0.4, 8.0
# Of the classes' log frequencies, how much is kept out of the logits. A part's notes would each count it anew.
_PRIOR_REMOVED = 0.5
_CROPPED = 0.04  # share of notes heard only while they sound, as `classify` may be asked to


def note_table(batch: Passages | Chords) -> NoteTable:
    return NoteTable(torch.where(batch.label >= 0, batch.pitch, -1), batch.onset, batch.offset)


def _parts(batch: Passages | Chords) -> Tensor:
    if isinstance(batch, Passages):
        return batch.part
    return torch.arange(batch.label.shape[1], device=batch.label.device).expand_as(batch.label)


def _draw_notes(batch: Passages | Chords) -> tuple[Tensor, Tensor]:
    """A fixed number of notes, so that nothing waits for the device. A busy part does not crowd out the rest."""
    part = _parts(batch)
    size = ((part[..., None] == part[:, None]) & (batch.label[:, None] >= 0)).sum(-1)
    urge = torch.rand_like(batch.pitch.float()).log() * size**0.8 * (1 + 2 * (part < 0)) * (1 + 3 * (batch.onset < 0))
    count = min(NOTES_PER_PASSAGE, part.shape[1]) * len(part)
    chosen = urge.masked_fill(batch.label < 0, -torch.inf).flatten().topk(count).indices.sort().values
    return chosen // part.shape[1], chosen % part.shape[1]


def _same_player_loss(player: Tensor, item: Tensor, part: Tensor) -> Tensor:
    """Within a passage, each note should lie nearer to the notes of its part than to the others."""
    others = ~torch.eye(len(item), dtype=torch.bool, device=item.device) & (part[:, None] >= 0) & (part >= 0)
    together = item[:, None] == item
    # Other passages are rivals too, but weak ones, since they may have the same player.
    scores = (_PLAYER_SHARPNESS * player @ player.T - 2.0 * ~together).masked_fill(~others, -1e4).log_softmax(-1)
    mates = others & together & (part[:, None] == part)
    return -((scores * mates).sum(-1) / mates.sum(-1).clamp_min(1)).mean()


class _Lesson(NamedTuple):
    """Some notes of a batch: their patches, labels, passages and parts."""

    patch: Tensor
    label: Tensor
    item: Tensor
    part: Tensor


@torch.no_grad()  # nothing before the network has weights, so the gradient may stop there
def lesson_of(model: PartRecogniser, batch: Passages | Chords) -> _Lesson:
    item, index = _draw_notes(batch)
    patch, label = model.patches.of_notes(batch.audio, note_table(batch), item, index), batch.label[item, index]
    if model.training:
        time = model.patches.frames * (model.hop_length / model.sample_rate)
        inside = (time >= 0) & (time <= (batch.offset - batch.onset)[item, index, None].clamp_min(0))
        patch *= (inside | (torch.rand(len(patch), 1, device=patch.device) > _CROPPED))[..., None]
    return _Lesson(patch, label, item, torch.where(label >= 0, _parts(batch)[item, index], -1))


def _joined(lessons: list[_Lesson]) -> _Lesson:
    """One lesson, in which the passages of each stay apart."""
    apart = (lesson._replace(item=lesson.item * len(lessons) + k) for k, lesson in enumerate(lessons))
    return _Lesson(*map(torch.cat, zip(*apart)))


def _loss(heard: Heard, lesson: _Lesson, prior: Tensor) -> Tensor:
    naming = torch.nn.functional.cross_entropy(
        heard.logits.float() + prior, lesson.label, ignore_index=-1, label_smoothing=_LABEL_SMOOTHING, reduction="sum"
    )
    return naming / len(lesson.label) + _PLAYER_WEIGHT * _same_player_loss(
        heard.player.float(), lesson.item, lesson.part
    )


class ListeningModule(MuonModule):
    """Trains a `PartRecogniser`, all but its context, and logs `accuracy`: the mean recall of the classes.

    Rendering a note costs more than learning from it, so each step also revisits `replay` batches of the same epoch.
    """

    counts: Tensor

    def __init__(
        self, model: PartRecogniser, learning_rate: float = 3e-3, weight_decay: float = 0.05, replay: int = 1
    ) -> None:
        super().__init__(model, learning_rate, weight_decay)
        check_count("replay", replay, 0)
        model.requires_grad_(True).context.requires_grad_(False)
        self.replay, self._lessons = replay, deque[_Lesson]()
        self.accuracy = MulticlassAccuracy(len(model.classes) + 1, ignore_index=-1)
        self.register_buffer("counts", torch.ones(len(model.classes), dtype=torch.long))

    def _prior(self, label: Tensor) -> Tensor:
        """Count these labels too, and give each class's offset to the logits. False notes have none."""
        self.counts += (label[:, None] == torch.arange(len(self.counts), device=label.device)).sum(0)
        return torch.nn.functional.pad(_PRIOR_REMOVED * (self.counts / self.counts.float().mean()).log(), (0, 1))

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        self._lessons.clear()

    def training_step(self, batch: Passages | Chords) -> Tensor:
        fresh = lesson_of(self.model, batch)
        earlier = [self._lessons[k] for k in torch.randperm(len(self._lessons), device="cpu")[: self.replay].tolist()]
        self._lessons.append(fresh)
        if len(self._lessons) * NOTES_PER_PASSAGE * len(batch.audio) > _REMEMBERED_NOTES:
            self._lessons.popleft()
        lesson, prior = _joined([fresh, *earlier]), self._prior(fresh.label)
        # Each listener must do on its own, or one would lean on the other.
        loss = torch.stack([_loss(heard, lesson, prior) for heard in self.model.hear_apart(lesson.patch)]).mean()
        self.log_loss(loss)
        return loss

    def validation_step(self, batch: Passages | Chords) -> None:
        lesson = lesson_of(self.model, batch)
        self.accuracy.update(self.model.hear(lesson.patch).logits.argmax(-1), lesson.label)

    def on_validation_epoch_end(self) -> None:
        self.log("accuracy", self.accuracy.compute(), prog_bar=True, sync_dist=True)
        self.accuracy.reset()
