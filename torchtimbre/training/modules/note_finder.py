"""Training the note finder."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from torchmetrics.classification import BinaryF1Score

from torchtimbre.mixing.chords.mixer import Chords
from torchtimbre.mixing.passages import Passages
from torchtimbre.models.note_finder import NoteFinder, note_targets
from torchtimbre.training.modules.base import MuonModule

_ONSET_WEIGHT = 3.0
_END_WEIGHT = 0.5
_SCALE = 20  # most cells are empty, which would leave the loss far under the gradient's clip


class NoteFinderModule(MuonModule):
    """Trains a `NoteFinder` on `Passages` or `Chords`, and logs the frame-level `f1` of the validation ones.

    Args:
        model: the note finder.
        learning_rate: the highest, after a short warm-up.
        weight_decay: of the hidden layers.
    """

    def __init__(self, model: NoteFinder, learning_rate: float = 6e-3, weight_decay: float = 0.02) -> None:
        super().__init__(model, learning_rate, weight_decay)
        self.f1 = BinaryF1Score()

    def _targets(self, batch: Passages | Chords) -> Tensor:
        hop = self.model.hop_length
        onset, offset = (time * (batch.sample_rate / hop) for time in (batch.onset, batch.offset))
        pitch = torch.where(batch.label >= 0, batch.pitch, -1)
        return note_targets(pitch, onset, offset, batch.audio.shape[-1] // hop + 1)

    def training_step(self, batch: Passages | Chords) -> Tensor:
        sounds, starts, detuning, ends = self.model(batch.audio).float().unbind(1)
        true_sounds, true_starts, true_detuning, true_ends = self._targets(batch).unbind(1)
        loss = _SCALE * (
            binary_cross_entropy_with_logits(sounds, true_sounds)
            + _ONSET_WEIGHT * binary_cross_entropy_with_logits(starts, true_starts)
            + _END_WEIGHT * binary_cross_entropy_with_logits(ends, true_ends)
            + ((detuning - true_detuning).abs() * true_sounds).mean()
        )
        self.log_loss(loss)
        return loss

    def validation_step(self, batch: Passages | Chords) -> None:
        self.f1.update(self.model(batch.audio)[:, 0] > 0, self._targets(batch)[:, 0] > 0.5)

    def on_validation_epoch_end(self) -> None:
        self.log("f1", self.f1.compute(), prog_bar=True, sync_dist=True)
        self.f1.reset()
