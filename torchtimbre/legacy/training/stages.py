"""The stages in which a superseded network learns."""

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning.pytorch.utilities import rank_zero_only

from torchtimbre._numbers import check_count, check_range
from torchtimbre.legacy.training.averaging import averaged_with_start
from torchtimbre.legacy.training.context_module import learn_context
from torchtimbre.legacy.training.encoder_module import RecogniserModule
from torchtimbre.legacy.training.exemplars import remember_exemplars
from torchtimbre.legacy.training.extension import extend
from torchtimbre.legacy.training.heard_passages import Hearing
from torchtimbre.legacy.training.starting import starting_model
from torchtimbre.legacy.training.version1_classifier import ClassifierModule
from torchtimbre.legacy.training.version1_pitch import PitchModule
from torchtimbre.models.base import Model
from torchtimbre.models.storage import read_model, save_model
from torchtimbre.training import one_stage
from torchtimbre.training.data.datamodule import MixtureDataModule
from torchtimbre.training.data.recipe_data import data_for
from torchtimbre.training.data.sources import Material, Sources
from torchtimbre.training.fitting import checkpoint_path, fit
from torchtimbre.training.recipe import PASSAGE_TASKS, Recipe
from torchtimbre.training.starting import class_order

MODULES: dict[str, Any] = one_stage.MODULES | {
    "recogniser": lambda model, r, _: RecogniserModule(model, r.learning_rate, r.weight_decay, r.replay),
    "network": lambda model, r, _: ClassifierModule(model, r.learning_rate, r.weight_decay, r.replay),
    "pitch": lambda model, r, _: PitchModule(model, r.learning_rate, r.weight_decay),
}


def _check(recipe: Recipe) -> None:
    if (recipe.strangers and recipe.folds) or (recipe.twin_epochs and recipe.fold_epochs):
        raise ValueError("strangers and twin_epochs are earlier names of folds and fold_epochs; give each once")
    folds = recipe.held_out_folds()
    name, epochs = ("strangers", "twin_epochs") if recipe.strangers or recipe.twin_epochs else ("folds", "fold_epochs")
    staged = [bool(folds), bool(recipe.epochs_per_fold()), bool(recipe.context_epochs)]
    if (folds or recipe.epochs_per_fold()) and not (all(staged) and recipe.task == "recogniser"):
        raise ValueError(f"{name}, {epochs} and context_epochs go together, and only with task: recogniser")
    if recipe.context_epochs and (recipe.task != "recogniser" or recipe.extend):
        raise ValueError("context_epochs is only for task: recogniser, without extend")
    if not all(fold and all(isinstance(member, str | int) for member in fold) for fold in folds):
        given = recipe.folds or recipe.strangers
        raise ValueError(f"{name} must be a list of names, or several such lists, got {given!r}")
    check_count("epochs", recipe.epochs, 0 if recipe.init and recipe.context_epochs else 1)
    check_range("init_share", recipe.init_share, 0, 1)
    if recipe.init_share and not recipe.init:
        raise ValueError("init_share needs an init to average with")


class _Run:
    """The stages of one recipe. Each saves its model, and has a checkpoint of its own."""

    def __init__(self, recipe: Recipe, sources: Sources, out: Path, resume: bool) -> None:
        self.recipe = recipe
        self.sources = sources
        self.out = out
        self.resume = resume

    def path(self, stage: str) -> Path:
        return self.out.with_name(f"{self.out.stem}.{stage}{self.out.suffix}") if stage else self.out

    def first_path(self) -> Path:
        fold_name, last_name = self.recipe.stage_names()
        if self.recipe.held_out_folds():
            return self.path(f"{fold_name}1")
        return self.path(last_name if self.recipe.context_epochs and self.recipe.epochs else "")

    def stage(
        self, model: Any, training: Material, held_out: Material | None, name: str = "", number: int = 0
    ) -> tuple[MixtureDataModule, Path]:
        """Train on some of the material. Gives the data, whose mixers can serve again, and the model's file."""
        recipe = replace(self.recipe, seed=self.recipe.seed + number)
        path = self.path(name)
        epochs = recipe.epochs if number == len(recipe.held_out_folds()) else recipe.epochs_per_fold()
        data = data_for(self.sources, recipe, getattr(model, "classes", training.instruments), training, held_out)
        model.trained_on = tuple(sorted(training.collections.union(model.trained_on)))
        resumes = self.resume and (number == 0 or checkpoint_path(path).exists())
        if epochs:
            module = MODULES[model.kind](model, recipe, data)
            finished = averaged_with_start(model, recipe.init_share)
            fit(module, data, recipe, path, resumes, finished, epochs=epochs, whole=self.recipe)
        return data, path

    def plainly(self, model: Any) -> None:
        data, _ = self.stage(model, self.sources.training, self.sources.held_out)
        if self.recipe.task == "recogniser":
            finished: Any = read_model(self.out)
            model.exemplars = remember_exemplars(finished, data.first_mixer(), self.recipe)
            rank_zero_only(save_model)(model, self.out)

    def with_context(self, model: Any) -> None:
        """Encoders learn without each fold, if there are any, and then with everyone. Then the context learns."""
        recipe = self.recipe
        folds = recipe.held_out_folds()
        fold_name, last_name = recipe.stage_names()
        held_out: list[Hearing] = []
        for number, names in enumerate(folds):
            learner = model if number == len(folds) - 1 else copy.deepcopy(model)
            data, path = self.stage(learner, *self.sources.training.split(names), f"{fold_name}{number + 1}", number)
            encoders: Any = read_model(path)
            held_out.append(Hearing(encoders, data.validation_mixer))
        data, path = self.stage(model, self.sources.training, self.sources.held_out, last_name, len(folds))
        mixer = data.first_mixer()
        finished: Any = read_model(path) if recipe.epochs else copy.deepcopy(model)
        model.exemplars = remember_exemplars(finished, mixer, recipe)
        resumes = self.resume and checkpoint_path(self.out).exists()
        learn_context(recipe, model, held_out, Hearing(finished, mixer), self.out, resumes)


def train_in_stages(recipe: Recipe, sources: Sources, out: Path, resume: bool) -> Model:
    _check(recipe)
    if recipe.extend:
        return extend(recipe, sources, out, resume).eval()
    instruments = sources.training.instruments
    classes = class_order(instruments) if recipe.task in PASSAGE_TASKS else instruments
    run = _Run(recipe, sources, out, resume)
    model = starting_model(recipe, classes, checkpoint_path(run.first_path()) if resume else None)
    if recipe.context_epochs:
        run.with_context(model)
    else:
        run.plainly(model)
    return model.eval()
