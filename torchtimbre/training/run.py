"""Running a recipe."""

import warnings
from dataclasses import replace
from pathlib import Path

from lightning.pytorch.utilities import rank_zero_only

from torchtimbre._devices import host_by_default
from torchtimbre._numbers import check_count
from torchtimbre.data.importing import Report
from torchtimbre.io.paths import PathLike
from torchtimbre.models.base import Model
from torchtimbre.models.kinds import training_of
from torchtimbre.models.storage import read_model
from torchtimbre.training.checkpoints import SafeCheckpointIO
from torchtimbre.training.data.sources import Material, Sources
from torchtimbre.training.fitting import cache_path, checkpoint_path
from torchtimbre.training.recipe import BUNDLED, EARLIER_SETTINGS, FINDER_TASKS, STEM_TASKS, TRANSFORMER, Recipe


@rank_zero_only
def _announce(material: Material, recipe: Recipe, report: Report | None) -> None:
    if report:
        report(f"training on {material.amounts()}")
    if len(material.instruments) == 1 and recipe.task not in (*FINDER_TASKS, *STEM_TASKS) and not recipe.extend:
        warnings.warn(
            f"there is only one class, {material.instruments[0]}, so every note will get that name; "
            "give each instrument a folder of its own, or add it to the bundled ones with --extend bundled",
            stacklevel=4,
        )


def _for_its_files(recipe: Recipe, out: Path, resume: bool) -> Recipe:
    """A recogniser's recipe follows the kind of the checkpoint that it resumes, or of the model that it builds on."""
    if recipe.task not in (TRANSFORMER, "recogniser", "network"):
        return recipe
    parent = recipe.extend or recipe.init
    if parent and parent != BUNDLED:
        is_transformer = read_model(parent).kind == TRANSFORMER
    elif resume and checkpoint_path(out).exists() and (recipe.task == TRANSFORMER or recipe.extend):
        stored = SafeCheckpointIO().load_checkpoint(checkpoint_path(out)).get("recipe", {})
        is_transformer = stored.get("task") == TRANSFORMER
    else:
        is_transformer = recipe.task == TRANSFORMER or (recipe.task == "network" and bool(recipe.extend))
    if is_transformer:
        return replace(recipe, task=TRANSFORMER)
    return replace(recipe, task="network" if recipe.task == TRANSFORMER and not recipe.init else recipe.task).resolved()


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
    recipe = _for_its_files(recipe, out, resume)
    earlier_settings = [name for name in EARLIER_SETTINGS if getattr(recipe, name)]
    if earlier_settings and recipe.task in (TRANSFORMER, *STEM_TASKS):
        raise ValueError(f"{earlier_settings[0]} is only for task: recogniser, got a {recipe.task} model")
    if not earlier_settings:
        check_count("epochs", recipe.epochs)
    sources = Sources(recipe, cache_path(out), report)
    _announce(sources.training, recipe, report)
    return training_of("recogniser" if earlier_settings else recipe.kind)(recipe, sources, out, resume).eval()
