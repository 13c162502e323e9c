"""Training the neural recogniser."""

from typing import Any

import torch
from torch import Tensor

from torchtimbre._numbers import check_count
from torchtimbre.legacy.training.encoder_module import RecogniserModule
from torchtimbre.legacy.two_encoders.part_recogniser import PartRecogniser
from torchtimbre.legacy.version1.network import TimbreNetwork
from torchtimbre.legacy.version1.summary import CHANNELS, summarize
from torchtimbre.mixing.chords.mixer import Chords
from torchtimbre.training.modules.base import GradientModule, NoteValidation, describe_notes

_MEMORY_NOTES = 2**16
_LABEL_SMOOTHING = 0.1
_MIXUP = 0.5


class ClassifierModule(GradientModule, NoteValidation):
    """Trains a `TimbreNetwork` by cross-entropy on blends of two notes' summaries (mixup).

    Args:
        model: the network. Given the bundled kind of recogniser, the module is a `RecogniserModule`.
        learning_rate: the highest, after a short warm-up.
        weight_decay: of the hidden layers.
        replay: notes of the same epoch that each step revisits for every fresh one, since describing a note costs far
            more than learning from it.
    """

    memory: Tensor

    def __new__(
        cls,
        model: object = None,
        learning_rate: float = 3e-3,
        weight_decay: float = 0.05,
        replay: int = 6,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        # Programs hand it `load_model()`, which was a `TimbreNetwork` in version 1.
        if isinstance(model, PartRecogniser) and cls is ClassifierModule:
            return RecogniserModule(model, learning_rate, weight_decay, replay)
        return super().__new__(cls)

    def __init__(
        self, model: TimbreNetwork, learning_rate: float = 3e-3, weight_decay: float = 0.05, replay: int = 6
    ) -> None:
        super().__init__(model, learning_rate, weight_decay)
        check_count("replay", replay, 0)
        self.replay = replay
        self.watch(model)
        # Not a buffer, which DDP would copy from rank to rank.
        self.memory = torch.zeros(_MEMORY_NOTES, CHANNELS + len(model.classes))
        self._remembered = 0

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        self.memory[0] = 0
        self._remembered = 0

    def training_step(self, chords: Chords) -> Tensor:
        with torch.no_grad():
            features, sounding, label = describe_notes(self.model, chords)
            fresh = torch.cat(
                [summarize(features, sounding), torch.nn.functional.one_hot(label, len(self.model.classes))], -1
            )
        kept = fresh[:_MEMORY_NOTES]
        self.memory = self.memory.to(self.device, fresh.dtype)
        self.memory[(self._remembered + torch.arange(len(kept), device=self.device)) % _MEMORY_NOTES] = kept
        self._remembered += len(kept)
        # At least two, which batch normalisation needs.
        earlier = torch.randint(
            max(min(self._remembered, _MEMORY_NOTES), 1), (max(self.replay * len(fresh), 2),), device=self.device
        )
        notes = torch.cat([fresh, self.memory[earlier]])
        notes = notes.lerp(notes.roll(len(notes) // 2, 0), _MIXUP * torch.rand_like(notes[:, :1]))
        logits = self.model.opinions(notes[:, :CHANNELS])[0].float()
        targets = notes[:, CHANNELS:].repeat(len(logits), 1)
        loss = torch.nn.functional.cross_entropy(logits.flatten(0, 1), targets, label_smoothing=_LABEL_SMOOTHING)
        self.log_loss(loss)
        return loss
