"""One run of Lightning's trainer, with its checkpoint and its logs."""

import json
import os
import warnings
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import lightning
import torch
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchtimbre import __version__
from torchtimbre.models.base import Model
from torchtimbre.models.storage import save_model
from torchtimbre.recognition.inputs import choose_device
from torchtimbre.training.checkpoints import SafeCheckpointIO
from torchtimbre.training.data.datamodule import MixtureDataModule
from torchtimbre.training.recipe import Recipe

M = TypeVar("M", bound=Model)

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
        # Lightning would take every GPU, which multiplies the batch. Under torchrun, the launcher has chosen.
        "devices": int(os.environ.get("LOCAL_WORLD_SIZE", 1)),
        "max_epochs": epochs,
        "logger": CSVLogger(out.parent, f"{out.name}.logs"),
        "log_every_n_steps": 1,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "limit_val_batches": None if validates else 0,
        "gradient_clip_val": None if recipe.task == "gmm" else 2.0,
    } | recipe.trainer
    is_bfloat16 = str(options.get("precision")).startswith("bf16")
    if is_bfloat16 and options["accelerator"] == "cpu" and torch.backends.cpu.get_cpu_capability() == "AVX2":
        warnings.warn("this CPU only emulates bfloat16, and learns many times faster in precision 32", stacklevel=2)
    callbacks = [checkpoint, *([TQDMProgressBar()] if options.get("enable_progress_bar", True) else [])]
    plugins: list[Any] = [SafeCheckpointIO()]
    if "SLURM_NTASKS" in os.environ and not {"SLURM_STEP_ID", "TORCHELASTIC_RUN_ID"} & set(os.environ):
        # A batch script's one process, which Lightning would take for one of srun's tasks.
        plugins.append(LightningEnvironment())
    try:
        return lightning.Trainer(**options, callbacks=callbacks, plugins=plugins, enable_checkpointing=False)
    except (TypeError, MisconfigurationException) as error:
        raise ValueError(f"trainer: {' '.join(str(error).split())}") from None


def fit(
    module: Any,
    data: MixtureDataModule,
    recipe: Recipe,
    out: Path,
    resume: bool,
    finished: Callable[[], M],
    *,
    epochs: int = 0,
    whole: Recipe | None = None,
    cycle: int = 0,
) -> M:
    """Train `module`, and save to `out` the model that `finished` then gives.

    If this is one stage of several, it has `epochs` of its own, and `whole` is the recipe of them all.
    """
    checkpoint = _Checkpoint(checkpoint_path(out), recipe, data.mixer.classes, cycle)
    if resume:
        checkpoint.check_resumable()
    trainer = _trainer(recipe, out, epochs or recipe.epochs, data.validation_mixer is not None, checkpoint)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            trainer.fit(module.train(), datamodule=data, ckpt_path=checkpoint.path if resume else None)
    except torch.OutOfMemoryError:
        raise MemoryError(
            f"the device ran out of memory; lower batch_size (now {recipe.batch_size}), or set bank_notes so that "
            "it holds only so many of the notes at a time"
        ) from None
    model = finished()
    model.provenance = _provenance(whole or recipe) | {"cycles": cycle + 1}
    if trainer.is_global_zero:
        save_model(model, out)
    trainer.strategy.barrier()
    return model
