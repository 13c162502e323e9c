"""What the LightningModules share."""

import math
from typing import Any

import lightning
import torch
from torch import Tensor
from torchmetrics.classification import MulticlassAccuracy

from torchtimbre.mixing.chords.mixer import Chords
from torchtimbre.mixing.generator import hash_seed
from torchtimbre.models.base import Model, Recogniser
from torchtimbre.training.modules.muon import Muon

_WARM_UP = 0.03
_COOL_DOWN = 0.7
_NOT_HIDDEN = ("head", "_table", "parts.by_class")  # in the names of weights


def describe_notes(model: Recogniser, chords: Chords) -> list[Tensor]:
    """Features, sounding frames and label of every note that is heard, with the unused sources left out."""
    f0 = chords.f0(model.hop_length)
    heard = (f0 > 0).any(-1)
    used = (heard * torch.arange(1, heard.shape[1] + 1, device=heard.device)).amax(-1).clamp_min(1)
    parts = []
    # On a CPU it pays to describe thin and thick chords apart, rather than pad all to the thickest.
    for group in used.argsort().chunk(3 if f0.device.type == "cpu" else 1):
        rows = group, slice(int(used[group].max()))
        fields = model.describe(chords.audio[group], f0[rows]), f0[rows] > 0, chords.label[rows]
        parts.append([field[heard[rows]] for field in fields])
    return [torch.cat(field) for field in zip(*parts)]


class GradientModule(lightning.LightningModule):
    """AdamW with a short warm-up and a cosine decay over the whole run."""

    def __init__(self, model: Model, learning_rate: float, weight_decay: float) -> None:
        super().__init__()
        self.model: Any = model
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay

    def on_train_epoch_start(self) -> None:
        # Dropout and replay then repeat after a resume, as the chords do.
        seed = getattr(getattr(self.trainer, "datamodule", None), "seed", 0)
        torch.manual_seed(hash_seed((seed, self.global_rank, self.current_epoch)))

    def log_loss(self, loss: Tensor | float) -> None:
        self.log("loss", loss, prog_bar=True, on_epoch=True, on_step=False, batch_size=1, sync_dist=True)

    def configure_optimizers(self) -> Any:
        groups = [
            {"params": [p for p in self.parameters() if (p.ndim == 2) == decays], "weight_decay": decay}
            for decays, decay in ((True, self.weight_decay), (False, 0.0))
        ]
        optimizer = torch.optim.AdamW(groups, self.learning_rate, betas=(0.9, 0.98), foreach=True)
        steps = self.trainer.estimated_stepping_batches

        def rate(step: int) -> float:
            return min((step + 1) / (_WARM_UP * steps), 1) * (1 + math.cos(math.pi * step / steps)) / 2

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, rate)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


class MuonModule(GradientModule):
    """Muon for the hidden layers. The rate warms up, holds, and falls in a line over the end of the run."""

    def optimizer(self) -> Muon:
        hidden = list[Tensor]()
        rest = list[Tensor]()
        for name, weight in self.named_parameters():
            if weight.requires_grad:
                is_matrix = weight.ndim > 1 and min(weight.flatten(1).shape) > 1
                is_layer = not any(word in name for word in _NOT_HIDDEN)
                (hidden if is_matrix and is_layer else rest).append(weight)
        groups: Any = [{"params": hidden, "weight_decay": self.weight_decay, "orthogonal": True}, {"params": rest}]
        optimizer = Muon(groups, self.learning_rate, betas=(0.9, 0.98), weight_decay=0.0)
        if self._trainer and self.trainer.precision.startswith("bf16"):
            optimizer.dtype = torch.bfloat16
        return optimizer

    def configure_optimizers(self) -> Any:
        optimizer = self.optimizer()
        steps = self.trainer.estimated_stepping_batches

        def rate(step: int) -> float:
            return max(min((step + 1) / (_WARM_UP * steps), 1, (1 - step / steps) / _COOL_DOWN), 0)

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, rate)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


class NoteValidation(lightning.LightningModule):
    """Logs `accuracy`, the share of the validation notes that `model` names."""

    model: Any
    accuracy: MulticlassAccuracy

    def watch(self, model: Recogniser) -> None:
        self.accuracy = MulticlassAccuracy(max(len(model.classes), 2), average="micro", ignore_index=-1)

    def validation_step(self, chords: Chords) -> None:
        logits: Tensor = self.model(chords.audio, chords.f0(self.model.hop_length))
        self.accuracy.update(logits.argmax(-1).flatten(), chords.label.flatten())

    def on_validation_epoch_end(self) -> None:
        self.log("accuracy", self.accuracy.compute(), prog_bar=True, sync_dist=True)
        self.accuracy.reset()
