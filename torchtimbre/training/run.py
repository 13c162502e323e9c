"""Running a recipe."""

import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning

from torchtimbre.data.bank import NoteBank
from torchtimbre.data.importing import BUILTIN, Report, load_bank
from torchtimbre.instruments import canonical_name
from torchtimbre.io.paths import PathLike
from torchtimbre.mixing.settings import MixerSettings
from torchtimbre.models.base import Model
from torchtimbre.models.storage import read_model
from torchtimbre.training.classifier import ClassifierModule
from torchtimbre.training.context import learn_context
from torchtimbre.training.datamodule import ChordDataModule, MixtureDataModule, PassageDataModule
from torchtimbre.training.fitting import checkpoint_path, fit
from torchtimbre.training.gmm import GMMModule, start_from_kmeans
from torchtimbre.training.listening import ListeningModule
from torchtimbre.training.note_finder import NoteFinderModule
from torchtimbre.training.pitch import PitchModule
from torchtimbre.training.recipe import PASSAGE_TASKS, Recipe
from torchtimbre.training.starting import class_order, starting_model


def _load_source(source: str | dict, report: Report | None) -> NoteBank:
    source = source if isinstance(source, dict) else {"path": source}
    bank = load_bank(source["path"], programs=source.get("programs"), report=report)
    wanted = {name: source[name] for name in ("players", "licences", "without") if name in source}
    return bank.select(**wanted) if wanted else bank


def _split(bank: NoteBank, names: list[str]) -> tuple[NoteBank, NoteBank | None]:
    """The notes less those of some collections or players, and then those."""
    if not names:
        return bank, None
    apart = bank.made_by(names)
    return bank.subset(~apart), bank.subset(apart)


def _load_banks(recipe: Recipe, report: Report | None) -> tuple[NoteBank, NoteBank | None]:
    """The training notes and the held-out ones."""
    bank = NoteBank.merge([_load_source(source, report) for source in recipe.notes])
    if recipe.instruments:
        bank = bank.select(instruments=[canonical_name(str(name)) for name in recipe.instruments])
    return _split(bank, recipe.hold_out or (["builtin-validation"] if recipe.notes == [BUILTIN] else []))


def _announce(bank: NoteBank, recipe: Recipe, report: Report | None) -> None:
    counts = Counter(bank.instruments[index] for index in bank.instrument.tolist())
    if report:
        report(f"training on {', '.join(f'{name} ({counts[name]} notes)' for name in bank.instruments)}")
    if len(counts) == 1 and recipe.task not in ("pitch", "note-finder"):
        warnings.warn(
            f"there is only one class, {bank.instruments[0]}, so every note will get that name; "
            "give each instrument a folder of its own",
            stacklevel=3,
        )


def _data(recipe: Recipe, bank: NoteBank, held_out: NoteBank | None, classes: tuple[str, ...]) -> MixtureDataModule:
    sizes: dict[str, Any] = {name: getattr(recipe, name) for name in ("batch_size", "steps_per_epoch", "seed")}
    if recipe.task in PASSAGE_TASKS:
        return PassageDataModule(bank, recipe.passage_settings(), classes=classes, validation_bank=held_out, **sizes)
    settings = recipe.mixer_settings()
    plain = MixerSettings.plain(polyphony=(1, 4), seconds=settings.seconds)
    validation = replace(settings, collection_weights={}) if recipe.task == "pitch" else plain
    return ChordDataModule(bank, settings, validation_bank=held_out, validation_settings=validation, **sizes)


def _module(recipe: Recipe, model: Any, data: MixtureDataModule) -> lightning.LightningModule:
    rates = recipe.learning_rate, recipe.weight_decay
    if model.kind == "recogniser":
        return ListeningModule(model, *rates, recipe.replay)
    if model.kind == "note-finder":
        return NoteFinderModule(model, *rates)
    if model.kind == "network":
        return ClassifierModule(model, *rates, recipe.replay)
    if model.kind == "pitch":
        return PitchModule(model, *rates)
    if not recipe.init:
        start_from_kmeans(model, data.mixer, recipe.seed)
    return GMMModule(model, recipe.learning_rate if recipe.task == "gmm-gradient" else None)


def _learn(
    recipe: Recipe, model: Any, banks: tuple[NoteBank, NoteBank | None], out: Path, epochs: int, resume: bool
) -> None:
    data = _data(recipe, *banks, getattr(model, "classes", banks[0].instruments))
    model.trained_on = tuple(sorted({*model.trained_on, *banks[0].collections}))
    fit(_module(recipe, model, data), data, recipe, out, epochs, resume)


def _learn_in_stages(
    recipe: Recipe, model: Any, banks: tuple[NoteBank, NoteBank | None], out: Path, resume: bool
) -> None:
    """A twin learns without the strangers, and goes on with them. The context learns how the twin hears strangers."""
    twin, listener = (out.with_name(f"{out.stem}.{stage}{out.suffix}") for stage in ("twin", "listener"))
    friends, strangers = _split(banks[0], recipe.strangers)
    assert strangers is not None
    _learn(recipe, model, (friends, strangers), twin, recipe.twin_epochs, resume)
    del friends
    later = replace(recipe, seed=recipe.seed + 1)
    _learn(later, model, banks, listener, recipe.epochs, resume and checkpoint_path(listener).exists())
    learn_context(recipe, model, read_model(twin), strangers, out, resume and checkpoint_path(out).exists())


def train(recipe: Recipe, out: PathLike, *, resume: bool = False, report: Report | None = None) -> Model:
    """Train as `recipe` says and save the model to `out`.

    Beside it go a checkpoint, `<out>.ckpt`, from which `resume` goes on, and the metrics in `<out>.logs/`.
    """
    out = Path(out)
    if out.is_dir():
        raise IsADirectoryError(f"{out}: is a folder; name the model's file, such as {out / 'model.safetensors'}")
    banks = _load_banks(recipe, report)
    _announce(banks[0], recipe, report)
    classes = class_order(banks[0].instruments) if recipe.task in PASSAGE_TASKS else banks[0].instruments
    model = starting_model(recipe, classes, checkpoint_path(out) if resume else None)
    if recipe.strangers:
        _learn_in_stages(recipe, model, banks, out, resume)
    else:
        _learn(recipe, model, banks, out, recipe.epochs, resume)
    return model.eval()
