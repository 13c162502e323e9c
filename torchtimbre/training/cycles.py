"""Running a `NoteTransformer`'s recipe, cycle by cycle."""

import shutil
from pathlib import Path

from lightning.pytorch.utilities import rank_zero_only

from torchtimbre.models.note_transformer import NoteTransformer
from torchtimbre.models.storage import read_model
from torchtimbre.training.checkpoints import SafeCheckpointIO
from torchtimbre.training.fitting import accelerator_of, cache_path, checkpoint_path, fit
from torchtimbre.training.note_data import CachedNotesDataModule
from torchtimbre.training.note_transformer import NoteTransformerModule
from torchtimbre.training.recipe import Recipe
from torchtimbre.training.sources import Sources
from torchtimbre.training.tasks import data_for


def _resume_from_model(model: NoteTransformer, out: Path) -> int:
    """Take the weights of the last finished cycle, and give the number of the next."""
    finished = read_model(out)
    if finished.config != model.config:
        raise ValueError(f"{out}: made with other classes or sizes, so it cannot resume")
    model.load_state_dict(finished.state_dict())
    return finished.provenance.get("cycles", 0)


def train_in_cycles(model: NoteTransformer, recipe: Recipe, sources: Sources, out: Path, resume: bool) -> None:
    """Each cycle has fresh passages and a fresh optimiser, and ends by saving the model to `out`."""
    checkpoint = checkpoint_path(out)
    from_model = resume and out.exists() and not checkpoint.exists()
    from_checkpoint = resume and not from_model
    first = _resume_from_model(model, out) if from_model else 0
    if from_checkpoint:
        first = SafeCheckpointIO().load_checkpoint(checkpoint).get("cycle", 0)

    model.trained_on = tuple(sorted(sources.training.collections.union(model.trained_on)))
    notes = cache_path(out) / "notes"
    if not resume:
        rank_zero_only(shutil.rmtree)(notes, ignore_errors=True)
    data = data_for(sources, recipe, model.classes, sources.training, sources.held_out)
    if accelerator_of(recipe) == "cpu":
        data = CachedNotesDataModule(data, recipe, notes)
    for cycle in range(first, recipe.cycles):
        data.seed = recipe.seed + cycle
        module = NoteTransformerModule(model, recipe.learning_rate, recipe.weight_decay)
        resumes = from_checkpoint and cycle == first
        fit(module, data, recipe, out, recipe.epochs, resumes, cycle=cycle)
        rank_zero_only(shutil.rmtree)(notes, ignore_errors=True)
