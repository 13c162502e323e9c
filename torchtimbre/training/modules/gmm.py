"""Training the missing-feature GMM on chords, by EM or by gradient."""

from typing import Any

import torch
from torch import Tensor

from torchtimbre.mixing.chords.mixer import ChordMixer, Chords
from torchtimbre.models.gmm import GMMRecogniser
from torchtimbre.training.modules.base import GradientModule, NoteValidation, describe_notes

_START_NOTES_PER_CLASS = 100
_START_STREAM = 2  # the data module's streams are 0 and 1


def labelled_frames(model: GMMRecogniser, chords: Chords) -> tuple[Tensor, Tensor, Tensor]:
    """Levels, label and mask of every frame of every note."""
    features, sounding, label = describe_notes(model, chords)
    levels, reliable = model.split(features[sounding])
    return levels, label[:, None].expand_as(sounding)[sounding], reliable


def start_from_kmeans(model: GMMRecogniser, mixer: ChordMixer, seed: int = 0) -> None:
    """Give the mixtures their first parameters. Every process arrives at the same ones."""
    batches = 1 + 2 * _START_NOTES_PER_CLASS * len(model.classes) // (32 * sum(mixer.settings.polyphony))
    parts = [labelled_frames(model, mixer(32, (seed, _START_STREAM, batch))) for batch in range(batches)]
    levels, labels, reliable = (torch.cat(part) for part in zip(*parts))
    model.gmm.fit(levels, labels, reliable, iterations=0, seed=seed)


class GMMModule(GradientModule, NoteValidation):
    """Maximises each frame's likelihood under its own class, on the bands that its chord leaves reliable.

    Args:
        model: a `GMMRecogniser`.
        learning_rate: for gradient descent. With none, an epoch is one EM iteration over all the chords of all the
            ranks.
    """

    def __init__(self, model: GMMRecogniser, learning_rate: float | None = None) -> None:
        super().__init__(model, learning_rate or 0.0, weight_decay=0.0)
        self.automatic_optimization = learning_rate is not None
        self.watch(model)
        self._statistics: Any = 0

    def configure_optimizers(self) -> Any:
        return super().configure_optimizers() if self.automatic_optimization else None

    def training_step(self, chords: Chords) -> Tensor | None:
        levels, labels, reliable = labelled_frames(self.model, chords)
        if self.automatic_optimization:
            loss = -self.model.gmm(levels, reliable).gather(-1, labels[:, None]).sum() / max(len(labels), 1)
            self.log_loss(loss)
            return loss
        self._statistics = self._statistics + self.model.gmm.statistics(levels, labels, reliable)
        # Not at the epoch's end, which comes after validation and after the checkpoint.
        if self.trainer.is_last_batch:
            self.log_loss(-self.model.gmm.update(self.trainer.strategy.reduce(self._statistics, reduce_op="sum")))
            self._statistics = 0
        return None
