"""Training the multi-F0 model."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from torchmetrics.classification import BinaryF1Score

from torchtimbre.legacy.version1.pitch import PitchNetwork, pitch_targets
from torchtimbre.mixing.chords.mixer import Chords
from torchtimbre.training.modules.base import GradientModule


class PitchModule(GradientModule):
    """Trains a `PitchNetwork` on `Chords`, and logs the frame-level `f1` of the validation mixtures.

    Args:
        model: the network.
        learning_rate: the highest, after a short warm-up.
        weight_decay: of the hidden layers.
    """

    def __init__(self, model: PitchNetwork, learning_rate: float = 5e-3, weight_decay: float = 0.01) -> None:
        super().__init__(model, learning_rate, weight_decay)
        self.f1 = BinaryF1Score()

    def _targets(self, chords: Chords) -> Tensor:
        hop = self.model.hop_length
        return pitch_targets(chords.f0(hop), chords.onset * (chords.sample_rate / hop))

    def training_step(self, chords: Chords) -> Tensor:
        sounds, starts, detuning = self.model(chords.audio).float().unbind(1)
        true_sounds, true_starts, true_detuning = self._targets(chords).unbind(1)
        loss = 20 * (
            binary_cross_entropy_with_logits(sounds, true_sounds)
            + binary_cross_entropy_with_logits(starts, true_starts, pos_weight=torch.full_like(starts[0, 0], 2))
            + ((detuning - true_detuning).abs() * true_sounds).mean()
        )
        self.log_loss(loss)
        return loss

    def validation_step(self, chords: Chords) -> None:
        self.f1.update(self.model(chords.audio)[:, 0] > 0, self._targets(chords)[:, 0] > 0)

    def on_validation_epoch_end(self) -> None:
        self.log("f1", self.f1.compute(), prog_bar=True, sync_dist=True)
        self.f1.reset()
