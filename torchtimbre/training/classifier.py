"""Training a recogniser by gradient."""

import torch
from torch import Tensor

from torchtimbre._checks import check_count
from torchtimbre.data.mixer import Chords
from torchtimbre.models.base import Recogniser
from torchtimbre.training.base import GradientModule, NoteValidation, describe_notes

_MEMORY_NOTES = 16_384
_LABEL_SMOOTHING = 0.1


class ClassifierModule(GradientModule, NoteValidation):
    """Trains any `Recogniser` by cross-entropy on the notes of `Chords`.

    Describing a note costs more than learning from it, so each step also revisits `replay` notes of the same
    epoch for every fresh one. Set it to 0 if the model's `describe` has parameters to train.
    """

    def __init__(
        self, model: Recogniser, learning_rate: float = 3e-3, weight_decay: float = 0.05, replay: int = 2
    ) -> None:
        super().__init__(model, learning_rate, weight_decay)
        check_count("replay", replay, 0)
        self.replay = replay
        self.watch(model)
        self._memory: list[Tensor] = []
        self._remembered = 0

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        self._remembered = 0

    def _with_replay(self, fresh: list[Tensor]) -> list[Tensor]:
        count = len(fresh[0])
        if not self._memory or self._memory[0].device != fresh[0].device:
            self._memory = [x.new_empty(max(_MEMORY_NOTES, 2 * count), *x.shape[1:]) for x in fresh]
        size, device = len(self._memory[0]), fresh[0].device
        slots = (self._remembered + torch.arange(count, device=device)) % size
        self._remembered += count
        earlier = torch.randint(max(min(self._remembered, size), 1), (self.replay * count,), device=device)
        rows = torch.cat([slots, earlier])
        return [store.index_copy_(0, slots, x.detach()).index_select(0, rows) for store, x in zip(self._memory, fresh)]

    def training_step(self, chords: Chords) -> Tensor:
        notes = describe_notes(self.model, chords)
        features, sounding, label = self._with_replay(notes) if self.replay else notes
        logits = self.model.training_logits(features, sounding).float()
        loss = torch.nn.functional.cross_entropy(
            logits.flatten(0, 1), label.repeat(len(logits)), label_smoothing=_LABEL_SMOOTHING, reduction="sum"
        ) / max(len(label) * len(logits), 1)
        self.log_loss(loss)
        return loss
