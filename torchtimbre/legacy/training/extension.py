"""Teaching a recogniser more classes while it keeps its own, without the data that it learned those from.

Only the new classes' rows of the last layer learn, so the logits of the old classes stay exactly as they were. The
new ones must stay low on the exemplars that the model keeps of the old.
"""

import warnings
from collections import deque
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchtimbre.instruments import bundled_class
from torchtimbre.legacy.training.exemplars import (
    EXEMPLARS_PER_CLASS,
    exemplar_features,
    note_features,
    stored_exemplars,
)
from torchtimbre.legacy.training.starting import copy_weights
from torchtimbre.legacy.two_encoders.note_encoder import NoteEncoder
from torchtimbre.legacy.two_encoders.part_recogniser import PartRecogniser
from torchtimbre.mixing.passages import Passages
from torchtimbre.training.data.sources import Sources
from torchtimbre.training.extending import accompanied_passages
from torchtimbre.training.fitting import fit
from torchtimbre.training.modules.base import GradientModule
from torchtimbre.training.recipe import Recipe
from torchtimbre.training.starting import read_parent

_NOTES_PER_PASSAGE = 6
_REMEMBERED_BATCHES = 48
_EXEMPLARS_PER_STEP = 2048
_RATE_FACTOR = 3.0  # one layer takes larger steps than a whole network
_NEW_WEIGHT = 0.25  # of the new classes' notes together, beside 1 for all the others
_EXEMPLAR_NOISE = 0.3  # deviations; each exemplar then stands for the notes around it


class ExtensionModule(GradientModule):
    """Trains the last `added` classes of `model`. `new_labels` has each of the mixer's labels among those, or -1."""

    new_labels: Tensor
    exemplars: Tensor

    def __init__(self, model: PartRecogniser, added: int, new_labels: list[int], recipe: Recipe) -> None:
        super().__init__(model.requires_grad_(False), _RATE_FACTOR * recipe.learning_rate, recipe.weight_decay)
        self.rows = slice(len(model.classes) - added, len(model.classes))
        self.heads = nn.ModuleList(nn.Linear(model.config["width"], added) for _ in model.encoders)
        self.register_buffer("new_labels", torch.tensor(new_labels), persistent=False)
        self.register_buffer("exemplars", exemplar_features(model), persistent=False)
        self._remembered = deque[tuple[Tensor, Tensor, Tensor]](maxlen=_REMEMBERED_BATCHES)

    def train(self, mode: bool = True) -> "ExtensionModule":
        """The model's dropout and batch statistics stay as they are for inference."""
        super().train(mode)
        self.model.eval()
        return self

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        self._remembered.clear()

    def _surprise(self, encoder: NoteEncoder, head: nn.Module, features: Tensor, label: Tensor) -> Tensor:
        """For each note. A label of -1 stands for any of the old classes, or a false note."""
        timbre = encoder.second(features)
        logits = encoder.head(timbre)
        old = torch.cat([logits[:, : self.rows.start], logits[:, self.rows.stop :]], -1).logsumexp(-1, keepdim=True)
        return nn.functional.cross_entropy(torch.cat([old, head(timbre)], -1).float(), label + 1, reduction="none")

    def training_step(self, passages: Passages) -> Tensor:
        features, label = note_features(self.model, passages, _NOTES_PER_PASSAGE)
        self._remembered.append((features, self.new_labels[label], label >= 0))
        features, label, is_note = map(torch.cat, zip(*self._remembered))
        if len(self.exemplars):
            known = self.exemplars[torch.randint(len(self.exemplars), (_EXEMPLARS_PER_STEP,), device=self.device)]
            features = torch.cat([features, (known + _EXEMPLAR_NOISE * torch.randn_like(known)).to(features.dtype)])
            label = nn.functional.pad(label, (0, len(known)), value=-1)
            is_note = nn.functional.pad(is_note, (0, len(known)), value=True)
        is_new = is_note & (label >= 0)
        is_old = is_note & (label < 0)
        weight = _NEW_WEIGHT * is_new / is_new.sum().clamp_min(1) + is_old / is_old.sum().clamp_min(1)
        losses = [
            self._surprise(encoder, head, encoded, label) @ weight.float()
            for encoder, head, encoded in zip(self.model.encoders, self.heads, features.unbind(1))
        ]
        loss = torch.stack(losses).mean()
        self.log_loss(loss)
        return loss

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # A run that resumes after its last epoch takes its exemplars from these.
        checkpoint["remembered"] = list(self._remembered)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._remembered.extend(checkpoint.get("remembered", []))

    @torch.no_grad()
    def on_fit_end(self) -> None:
        for encoder, head in zip(self.model.encoders, self.heads):
            encoder.head.weight[self.rows] = head.weight
            encoder.head.bias[self.rows] = head.bias
        kept = [self.exemplars.cpu()]
        if self._remembered:
            features, label, is_note = (torch.cat(column).cpu() for column in zip(*self._remembered))
            kept += [features[is_note & (label == new)][:EXEMPLARS_PER_CLASS] for new in label[label >= 0].unique()]
        self.model.exemplars = stored_exemplars(torch.cat(kept))


def extend(recipe: Recipe, sources: Sources, out: Path, resume: bool) -> PartRecogniser:
    """The recipe's `extend` model, with the classes of the material that it lacks."""
    parent = read_parent(recipe.extend, "recogniser")
    if not isinstance(parent, PartRecogniser):
        raise ValueError(f"extend must be a recogniser model, got a {parent.kind} model: {recipe.extend}")
    if str(recipe.trainer.get("precision")).endswith("16-true"):
        raise ValueError(f"precision {recipe.trainer['precision']} would round this model's weights; use bf16-mixed")
    material = sources.training
    added = [name for name in material.instruments if {name, bundled_class(name)}.isdisjoint(parent.classes)]
    if not added:
        raise ValueError(
            f"the model already knows {', '.join(material.instruments)}; name the folder for a new instrument, "
            "or tune the model's own classes with --init"
        )
    if not parent.exemplars:
        warnings.warn(f"{recipe.extend} keeps no exemplars of its classes, so they may lose notes", stacklevel=3)
    torch.manual_seed(recipe.seed)
    config: dict[str, Any] = parent.config | {"classes": [*parent.classes, *added]}
    model = PartRecogniser(**config)
    copy_weights(model, parent)
    model.exemplars = parent.exemplars
    model.trained_on = tuple(sorted(material.collections.union(parent.trained_on)))
    data = accompanied_passages(recipe, sources)
    # The last of the mixer's labels is the false note's.
    new_labels = [added.index(name) if name in added else -1 for name in (*data.mixer.classes, None)]
    return fit(ExtensionModule(model, len(added), new_labels, recipe), data, recipe, out, resume, lambda: model)
