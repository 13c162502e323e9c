"""One run of Lightning's trainer, with its checkpoint and its logs."""

import json
import os
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchtimbre import __version__
from torchtimbre.models.storage import save_model
from torchtimbre.recognition.inputs import choose_device
from torchtimbre.training.averaging import average_weights
from torchtimbre.training.checkpoints import SafeCheckpointIO
from torchtimbre.training.datamodule import MixtureDataModule
from torchtimbre.training.recipe import Recipe

_LENGTHS = ("epochs", "context_epochs", "cycles")
_FREE_TO_CHANGE = (*_LENGTHS, "trainer", "notes", "recordings", "init", "extend", "workers")


def checkpoint_path(out: Path) -> Path:
    return out.with_name(f"{out.name}.ckpt")


def cache_path(out: Path) -> Path:
    return out.with_name(f"{out.name}.cache")


def _provenance(recipe: Recipe) -> dict[str, Any]:
    """What a model's file says of how it was made."""
    settings = json.loads(json.dumps(asdict(recipe), default=str))
    return {"recipe": settings, "seed": recipe.seed, "version": __version__}


class _Checkpoint(lightning.Callback):
    """Replaces one checkpoint after every epoch, and refuses to resume another recipe's."""

    def __init__(self, path: Path, recipe: Recipe, classes: tuple[str, ...], cycle: int) -> None:
        self.path = path
        self.cycle = cycle
        settings = {name: value for name, value in asdict(recipe).items() if name not in _FREE_TO_CHANGE}
        self.settings = json.loads(json.dumps(settings | {"classes": classes}))

    def check_resumable(self) -> None:
        stored = SafeCheckpointIO().load_checkpoint(self.path).get("recipe", {})
        if changed := [name for name, value in stored.items() if self.settings.get(name) != value]:
            raise ValueError(f"{self.path}: made with other settings ({', '.join(changed)}), so it cannot resume")

    def on_save_checkpoint(self, trainer: lightning.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["recipe"] = self.settings
        checkpoint["cycle"] = self.cycle

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if not all(parameter.isfinite().all() for parameter in module.parameters()):
            raise ValueError(f"training diverged in epoch {trainer.current_epoch}; lower the learning_rate")
        trainer.save_checkpoint(self.path, weights_only=False)


def accelerator_of(recipe: Recipe) -> str:
    """Left to itself, Lightning would also pick Apple's MPS, on which nothing here has been checked."""
    return recipe.trainer.get("accelerator") or choose_device(None).type


def _trainer(recipe: Recipe, out: Path, epochs: int, validates: bool, checkpoint: _Checkpoint) -> lightning.Trainer:
    options: dict[str, Any] = {
        "accelerator": accelerator_of(recipe),
        # Left to itself, Lightning would take every GPU, which multiplies the batch. Under torchrun, the launcher has chosen.
        "devices": int(os.environ.get("LOCAL_WORLD_SIZE", 1)),
        "max_epochs": epochs,
        "logger": CSVLogger(out.parent, f"{out.name}.logs"),
        "log_every_n_steps": 1,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "limit_val_batches": None if validates else 0,
        "gradient_clip_val": None if recipe.task == "gmm" else 2.0,
    } | recipe.trainer
    callbacks = [checkpoint, *([TQDMProgressBar()] if options.get("enable_progress_bar", True) else [])]
    try:
        return lightning.Trainer(
            **options, callbacks=callbacks, plugins=[SafeCheckpointIO()], enable_checkpointing=False
        )
    except (TypeError, MisconfigurationException) as error:
        raise ValueError(f"trainer: {' '.join(str(error).split())}") from None


def fit(
    module: Any,
    data: MixtureDataModule,
    recipe: Recipe,
    out: Path,
    epochs: int,
    resume: bool,
    whole: Recipe | None = None,
    not_averaged: tuple[str, ...] = (),
    cycle: int = 0,
) -> None:
    """Train `module`, and save its model to `out`.

    If this is one stage, `whole` is the recipe of all of them. `not_averaged` are the prefixes of the weights that the
    recipe's `init_share` leaves alone.
    """
    module.model.provenance = _provenance(whole or recipe) | {"cycles": cycle + 1}
    checkpoint = _Checkpoint(checkpoint_path(out), recipe, data.mixer.classes, cycle)
    if resume:
        checkpoint.check_resumable()
    trainer = _trainer(recipe, out, epochs, data.validation_mixer is not None, checkpoint)
    weights = module.model.state_dict() if recipe.init_share else {}
    start = {name: weight.clone() for name, weight in weights.items() if not name.startswith(not_averaged)}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            trainer.fit(module.train(), datamodule=data, ckpt_path=checkpoint.path if resume else None)
    except torch.OutOfMemoryError:
        raise MemoryError(
            f"the device ran out of memory; lower batch_size (now {recipe.batch_size}), or set bank_notes so that "
            "it holds only so many of the notes at a time"
        ) from None
    average_weights(module.model, start, recipe.init_share)
    if trainer.is_global_zero:
        save_model(module.model, out)
    trainer.strategy.barrier()
