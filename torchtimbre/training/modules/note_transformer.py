"""Training a `NoteTransformer`, end to end."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics.classification import MulticlassAccuracy

from torchtimbre.mixing.passages import Passages
from torchtimbre.models.transformer.network import NoteTransformer
from torchtimbre.training.data.note_batches import NoteBatch, notes_of_passages, read_notes
from torchtimbre.training.data.note_truth import Truth
from torchtimbre.training.modules.base import MuonModule
from torchtimbre.training.modules.note_losses import ClassBalance, total_loss


class NoteTransformerModule(MuonModule):
    """Trains all of a `NoteTransformer` on `Passages`.

    It logs `loss`. On the validation batches it logs the mean recall of the classes: `accuracy` with every class open,
    `accuracy_named` among those that play, and `accuracy_alone` before the attention.

    Args:
        model: the recogniser.
        learning_rate: the highest, after a short warm-up.
        weight_decay: of the hidden layers.
    """

    def __init__(self, model: NoteTransformer, learning_rate: float = 2e-3, weight_decay: float = 0.05) -> None:
        super().__init__(model, learning_rate, weight_decay)
        self.balance = ClassBalance(len(model.classes))
        classes = max(len(model.classes), 2)
        names = ("accuracy", "accuracy_named", "accuracy_alone")
        self.recalls: Any = torch.nn.ModuleDict({name: MulticlassAccuracy(classes, ignore_index=-1) for name in names})

    def _notes_of(self, batch: Passages | NoteBatch) -> NoteBatch:
        if isinstance(batch, NoteBatch):
            return batch
        return notes_of_passages(self.model.patches, batch, len(self.model.classes))

    def _loss(self, batch: NoteBatch) -> Tensor:
        truth = Truth(batch, len(self.model.classes))
        allowed = truth.draw_allowed()
        judgement = self.model.network(batch.sound(), truth.context(allowed))
        return total_loss(judgement, allowed, truth, self.balance(truth))

    def training_step(self, batch: Passages | NoteBatch) -> Tensor:
        loss = self._loss(self._notes_of(batch))
        self.log_loss(loss)
        return loss

    def validation_step(self, batch: Passages | NoteBatch) -> None:
        notes = self._notes_of(batch)
        truth = Truth(notes, len(self.model.classes))
        label = torch.where(truth.is_true, notes.label, -1)
        named = truth.plays | ~truth.is_true[..., None]
        for name, allowed in (("accuracy", torch.ones_like(named)), ("accuracy_named", named)):
            judgement = self.model.network(notes.sound(), truth.context(allowed))
            self.recalls[name].update(judgement.logits(allowed).argmax(-1), label)
        self.recalls["accuracy_alone"].update(judgement.alone.logits.argmax(-1), label)

    def on_validation_epoch_end(self) -> None:
        for name, recall in self.recalls.items():
            self.log(name, recall.compute(), prog_bar=True, sync_dist=True)
            recall.reset()

    def test_step(self, batch: Passages | NoteBatch) -> None:
        self.validation_step(batch)

    def on_test_epoch_end(self) -> None:
        self.on_validation_epoch_end()

    def predict_step(self, batch: Passages) -> Tensor:
        """`(batch, notes, classes)`: the probability of each class for each of the passages' notes."""
        no_false_notes = batch.label.new_zeros(len(batch.label), dtype=torch.bool)
        notes = read_notes(self.model.patches, batch, no_false_notes, batch.label.shape[1], cuts_notes=False)
        truth = Truth(notes, len(self.model.classes))
        allowed = torch.ones_like(truth.plays)
        return self.model.network(notes.sound(), truth.context(allowed)).logits(allowed).softmax(-1)
