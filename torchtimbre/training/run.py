"""Running a recipe."""

import json
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchtimbre.data.bank import NoteBank
from torchtimbre.data.importing import BUILTIN, Report, load_bank
from torchtimbre.data.settings import MixerSettings
from torchtimbre.instruments import canonical_name
from torchtimbre.io.atomic import PathLike
from torchtimbre.models.base import Model
from torchtimbre.models.storage import KINDS, WEIGHTS, read_model, save_model
from torchtimbre.training.checkpoints import SafeCheckpointIO
from torchtimbre.training.classifier import ClassifierModule
from torchtimbre.training.datamodule import ChordDataModule
from torchtimbre.training.gmm import GMMModule, start_from_kmeans
from torchtimbre.training.pitch import PitchModule
from torchtimbre.training.recipe import Recipe


def _load_banks(recipe: Recipe, report: Report | None) -> tuple[NoteBank, NoteBank | None]:
    """The training notes and the held-out ones."""
    sources = [source if isinstance(source, dict) else {"path": source} for source in recipe.notes]
    bank = NoteBank.merge([load_bank(s["path"], programs=s.get("programs"), report=report) for s in sources])
    if recipe.instruments:
        bank = bank.select(instruments=[canonical_name(str(name)) for name in recipe.instruments])
    hold_out = recipe.hold_out or (["builtin-validation"] if recipe.notes == [BUILTIN] else [])
    return (bank.select(without=hold_out), bank.select(collections=hold_out)) if hold_out else (bank, None)


def _inherit(model: Any, parent: Any) -> None:
    """Copy a parent's weights. Where they go by class, classes are matched by name and new ones start afresh."""
    model.trained_on, state = parent.trained_on, model.state_dict()
    for name, tensor in parent.state_dict().items():
        if name.startswith(("heads.", "gmm.")):
            for label in set(model.classes) & set(parent.classes):
                state[name][model.classes.index(label)] = tensor[parent.classes.index(label)]
        else:
            state[name].copy_(tensor)


def _build_model(recipe: Recipe, classes: tuple[str, ...]) -> Model:
    kind, parent = recipe.task.removesuffix("-gradient"), None
    if recipe.init:
        bundled = WEIGHTS / ("pitch.safetensors" if kind == "pitch" else "recogniser.safetensors")
        parent = read_model(bundled if recipe.init == "bundled" else recipe.init)
        if parent.kind != kind:
            raise ValueError(f"init must be a {kind} model, got a {parent.kind} model: {recipe.init}")
    config = (parent.config if parent else {}) | recipe.model | ({} if kind == "pitch" else {"classes": classes})
    torch.manual_seed(recipe.seed)
    try:
        model = KINDS[kind](**config)
        if parent:
            _inherit(model, parent)
    except (TypeError, RuntimeError, KeyError) as error:
        raise ValueError(f"model: {recipe.model} does not fit the task or its init ({error})") from None
    return model


def _build_module(recipe: Recipe, model: Any, data: ChordDataModule) -> lightning.LightningModule:
    if recipe.task == "pitch":
        return PitchModule(model, recipe.learning_rate, recipe.weight_decay)
    if recipe.task == "network":
        return ClassifierModule(model, recipe.learning_rate, recipe.weight_decay, recipe.replay)
    if not recipe.init:
        start_from_kmeans(model, data.mixer, recipe.seed)
    return GMMModule(model, recipe.learning_rate if recipe.task == "gmm-gradient" else None)


class _Checkpoint(lightning.Callback):
    """Replaces one checkpoint after every epoch, and refuses to resume another recipe's."""

    def __init__(self, path: Path, recipe: Recipe, classes: tuple[str, ...]) -> None:
        self.path = path
        settings = asdict(recipe) | {"classes": classes}
        free = ("epochs", "trainer", "notes", "init")
        self.settings = json.loads(json.dumps({name: settings[name] for name in settings if name not in free}))

    def check_resumable(self) -> None:
        stored = SafeCheckpointIO().load_checkpoint(self.path).get("recipe", {})
        if changed := [name for name, value in stored.items() if self.settings.get(name) != value]:
            raise ValueError(f"{self.path}: made with other settings ({', '.join(changed)}), so it cannot resume")

    def on_save_checkpoint(self, trainer: lightning.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["recipe"] = self.settings

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if not all(parameter.isfinite().all() for parameter in module.parameters()):
            raise ValueError(f"training diverged in epoch {trainer.current_epoch}; lower the learning_rate")
        trainer.save_checkpoint(self.path, weights_only=False)


def train(recipe: Recipe, out: PathLike, *, resume: bool = False, report: Report | None = None) -> Model:
    """Train as `recipe` says and save the model to `out`.

    Beside it go a checkpoint, `<out>.ckpt`, from which `resume` goes on, and the metrics in `<out>.logs/`.
    """
    out = Path(out)
    if out.is_dir():
        raise IsADirectoryError(f"{out}: is a folder; name the model's file, such as {out / 'model.safetensors'}")
    bank, held_out = _load_banks(recipe, report)
    model, settings = _build_model(recipe, bank.instruments), recipe.mixer_settings()
    checkpoint = _Checkpoint(out.with_name(f"{out.name}.ckpt"), recipe, bank.instruments)
    if resume:
        checkpoint.check_resumable()
    data = ChordDataModule(
        bank,
        settings,
        batch_size=recipe.batch_size,
        steps_per_epoch=recipe.steps_per_epoch,
        seed=recipe.seed,
        validation_bank=held_out,
        validation_settings=(
            replace(settings, collection_weights={})
            if recipe.task == "pitch"
            else MixerSettings.plain(polyphony=(1, 4), seconds=settings.seconds)
        ),
    )
    model.trained_on = tuple(sorted({*model.trained_on, *bank.collections}))
    del bank
    options: dict[str, Any] = {
        "max_epochs": recipe.epochs,
        "logger": CSVLogger(out.parent, f"{out.name}.logs"),
        "log_every_n_steps": 1,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "limit_val_batches": None if held_out else 0,
        "gradient_clip_val": None if recipe.task == "gmm" else 2.0,
    } | recipe.trainer
    callbacks = [checkpoint, *([TQDMProgressBar()] if options.get("enable_progress_bar", True) else [])]
    try:
        trainer = lightning.Trainer(
            **options, callbacks=callbacks, plugins=[SafeCheckpointIO()], enable_checkpointing=False
        )
    except (TypeError, MisconfigurationException) as error:
        raise ValueError(f"trainer: {' '.join(str(error).split())}") from None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        trainer.fit(_build_module(recipe, model, data), datamodule=data, ckpt_path=checkpoint.path if resume else None)
    if trainer.is_global_zero:
        save_model(model, out)
    trainer.strategy.barrier()
    return model.eval()
