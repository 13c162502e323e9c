"""Running a recipe."""

import copy
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning.pytorch.utilities import rank_zero_only

from torchtimbre._devices import host_by_default
from torchtimbre.data.importing import Report
from torchtimbre.io.paths import PathLike
from torchtimbre.models.base import Model
from torchtimbre.models.note_transformer import NoteTransformer
from torchtimbre.models.storage import read_model, save_model
from torchtimbre.training.context import learn_context
from torchtimbre.training.cycles import train_in_cycles
from torchtimbre.training.datamodule import MixtureDataModule
from torchtimbre.training.exemplars import remember_exemplars
from torchtimbre.training.extension import extend
from torchtimbre.training.fitting import cache_path, checkpoint_path, fit
from torchtimbre.training.pieces import Hearing
from torchtimbre.training.recipe import FINDER_TASKS, PASSAGE_TASKS, TRANSFORMER, Recipe
from torchtimbre.training.sources import Material, Sources
from torchtimbre.training.starting import class_order, starting_model
from torchtimbre.training.tasks import MODULES, data_for


@rank_zero_only
def _announce(material: Material, recipe: Recipe, report: Report | None) -> None:
    if report:
        report(f"training on {material.amounts()}")
    if len(material.instruments) == 1 and recipe.task not in FINDER_TASKS and not recipe.extend:
        warnings.warn(
            f"there is only one class, {material.instruments[0]}, so every note will get that name; "
            "give each instrument a folder of its own, or add it to the bundled ones with --extend bundled",
            stacklevel=4,
        )


def _first_mixer(data: MixtureDataModule) -> Any:
    """With shards, the one that training leaves behind would depend on where the run resumed."""
    return data.mixer_of_shard(0) if data.mixer_of_shard else data.mixer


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
            fit(MODULES[model.kind](model, recipe, data), data, recipe, path, epochs, resumes, whole=self.recipe)
        return data, path

    def plainly(self, model: Any) -> None:
        data, _ = self.stage(model, self.sources.training, self.sources.held_out)
        if self.recipe.task == "recogniser":
            finished: Any = read_model(self.out)
            model.exemplars = remember_exemplars(finished, _first_mixer(data), self.recipe)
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
        mixer = _first_mixer(data)
        finished: Any = read_model(path) if recipe.epochs else copy.deepcopy(model)
        model.exemplars = remember_exemplars(finished, mixer, recipe)
        resumes = self.resume and checkpoint_path(self.out).exists()
        learn_context(recipe, model, held_out, Hearing(finished, mixer), self.out, resumes)


@host_by_default()
def train(recipe: Recipe, out: PathLike, *, resume: bool = False, report: Report | None = None) -> Model:
    """Train a model as a recipe says, and save it.

    Args:
        recipe: the task, the notes and recordings, and the sizes of the run.
        out: the model's file. Beside it go a checkpoint `<out>.ckpt`, the metrics in `<out>.logs/`, and what can be
            made again in `<out>.cache/`.
        resume: go on from the checkpoint.
        report: called with a line about the material, and one for each file that is corrected or left out.

    Returns:
        The trained model, in evaluation mode.
    """
    out = Path(out)
    if out.is_dir():
        raise IsADirectoryError(f"{out}: is a folder; name the model's file, such as {out / 'model.safetensors'}")
    recipe = recipe.resolved()
    sources = Sources(recipe, cache_path(out), report)
    _announce(sources.training, recipe, report)
    if recipe.extend:
        return extend(recipe, sources, out, resume).eval()
    instruments = sources.training.instruments
    classes = class_order(instruments) if recipe.task in PASSAGE_TASKS else instruments
    run = _Run(recipe, sources, out, resume)
    model = starting_model(recipe, classes, checkpoint_path(run.first_path()) if resume and recipe.task != TRANSFORMER else None)
    if isinstance(model, NoteTransformer):
        train_in_cycles(model, recipe, sources, out, resume)
    elif recipe.context_epochs:
        run.with_context(model)
    else:
        run.plainly(model)
    return model.eval()
