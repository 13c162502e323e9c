"""Running the recipe of a model that learns in one go: the note finder, the GMM, the stroke finder or the mask."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning

from torchtimbre.models.base import Model
from torchtimbre.training.data.datamodule import MixtureDataModule
from torchtimbre.training.data.recipe_data import data_for
from torchtimbre.training.data.sources import Sources
from torchtimbre.training.fitting import fit
from torchtimbre.training.modules.gmm import GMMModule, start_from_kmeans
from torchtimbre.training.modules.mask import MaskModule
from torchtimbre.training.modules.note_finder import NoteFinderModule
from torchtimbre.training.modules.strokes import StrokeModule
from torchtimbre.training.recipe import PASSAGE_TASKS, Recipe
from torchtimbre.training.starting import class_order, starting_model


def _gmm_module(model: Any, recipe: Recipe, data: MixtureDataModule) -> lightning.LightningModule:
    if not recipe.init:
        start_from_kmeans(model, data.mixer, recipe.seed)
    return GMMModule(model, recipe.learning_rate if recipe.task == "gmm-gradient" else None)


MODULES: dict[str, Callable[[Any, Recipe, MixtureDataModule], lightning.LightningModule]] = {
    "note-finder": lambda model, r, _: NoteFinderModule(model, r.learning_rate, r.weight_decay),
    "strokes": lambda model, r, _: StrokeModule(model, r.learning_rate, r.weight_decay, r.replay),
    "mask": lambda model, r, _: MaskModule(model, r.learning_rate, r.weight_decay, r.replay),
    "gmm": _gmm_module,
}


def train_in_one_stage(recipe: Recipe, sources: Sources, out: Path, resume: bool) -> Model:
    instruments = sources.training.instruments
    classes = class_order(instruments) if recipe.task in PASSAGE_TASKS else instruments
    model = starting_model(recipe, classes)
    model.trained_on = tuple(sorted(sources.training.collections.union(model.trained_on)))
    data = data_for(sources, recipe, classes, sources.training, sources.held_out)
    return fit(MODULES[model.kind](model, recipe, data), data, recipe, out, resume, lambda: model)
