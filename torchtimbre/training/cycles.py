"""Running a `NoteTransformer`'s recipe, cycle by cycle."""

import shutil
from pathlib import Path

from lightning.pytorch.utilities import rank_zero_only

from torchtimbre.models.storage import read_model
from torchtimbre.models.transformer.network import NoteTransformer
from torchtimbre.training.checkpoints import SafeCheckpointIO
from torchtimbre.training.data.datamodule import MixtureDataModule
from torchtimbre.training.data.exemplars import draw_exemplars, stored_exemplars
from torchtimbre.training.data.note_data import CachedNotesDataModule
from torchtimbre.training.data.recipe_data import data_for
from torchtimbre.training.data.sources import Sources
from torchtimbre.training.extending import extend
from torchtimbre.training.fitting import accelerator_of, cache_path, checkpoint_path, fit
from torchtimbre.training.modules.note_transformer import NoteTransformerModule
from torchtimbre.training.recipe import Recipe
from torchtimbre.training.starting import class_order, starting_model


def _resume_from_model(model: NoteTransformer, out: Path) -> int:
    """Take over the last finished cycle, and give the number of the next."""
    finished = read_model(out)
    if finished.config != model.config:
        raise ValueError(f"{out}: made with other classes or sizes, so it cannot resume")
    model.load_state_dict(finished.state_dict())
    model.exemplars = finished.exemplars
    model.provenance = finished.provenance
    return finished.provenance.get("cycles", 0)


def train_in_cycles(recipe: Recipe, sources: Sources, out: Path, resume: bool) -> NoteTransformer:
    """Each cycle has fresh passages and a fresh optimiser, and ends by saving the model to `out`."""
    if recipe.extend:
        return extend(recipe, sources, out, resume)
    model = starting_model(recipe, class_order(sources.training.instruments))
    model.trained_on = tuple(sorted(sources.training.collections.union(model.trained_on)))
    checkpoint = checkpoint_path(out)
    from_model = resume and out.exists() and not checkpoint.exists()
    from_checkpoint = resume and not from_model
    first = _resume_from_model(model, out) if from_model else 0
    if from_checkpoint:
        first = SafeCheckpointIO().load_checkpoint(checkpoint).get("cycle", 0)
        if first >= recipe.cycles:
            raise ValueError(f"{checkpoint}: is in cycle {first + 1}, but the recipe has only {recipe.cycles}")

    notes = cache_path(out) / "notes"

    def train_cycle(cycle: int) -> None:
        settings = recipe.in_cycle(cycle)
        data: MixtureDataModule = data_for(sources, settings, model.classes, sources.training, sources.held_out)
        if accelerator_of(settings) == "cpu":
            data = CachedNotesDataModule(data, settings, notes)
        data.seed = recipe.seed + cycle

        def finished() -> NoteTransformer:
            steps = settings.epochs * settings.steps_per_epoch
            tokens, _ = draw_exemplars(model, data.first_mixer(), steps, recipe.seed)
            model.exemplars = stored_exemplars(tokens)
            return model.cpu()

        module = NoteTransformerModule(model, settings.learning_rate, settings.weight_decay)
        fit(module, data, settings, out, from_checkpoint and cycle == first, finished, whole=recipe, cycle=cycle)

    if not from_checkpoint:
        rank_zero_only(shutil.rmtree)(notes, ignore_errors=True)  # another run's
    for cycle in range(first, recipe.cycles):
        train_cycle(cycle)
        rank_zero_only(shutil.rmtree)(notes, ignore_errors=True)
    return model
