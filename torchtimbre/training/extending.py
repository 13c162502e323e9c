"""Running a recipe that extends a `NoteTransformer`."""

import copy
import math
import warnings
from pathlib import Path

import torch
from torch import Tensor

from torchtimbre.data.bank import NoteBank, Take
from torchtimbre.data.importing import BUILTIN, load_bank
from torchtimbre.instruments import bundled_class
from torchtimbre.models.transformer.network import NoteTransformer
from torchtimbre.training.data.datamodule import PassageDataModule
from torchtimbre.training.data.exemplars import draw_exemplars, exemplar_tokens, stored_exemplars
from torchtimbre.training.data.sources import Sources
from torchtimbre.training.fitting import fit
from torchtimbre.training.modules.extension import NEW_CLASS_LOGIT, ExtensionModule
from torchtimbre.training.recipe import Recipe
from torchtimbre.training.starting import copy_weights, read_parent

_ACCOMPANIMENT = "(accompaniment)"
_FRESH_SHARE = 0.25  # of the recipe's batch size, since each step also revisits many earlier notes


def _with_accompaniment(bank: NoteBank | None) -> NoteBank:
    """The built-in instruments as one more class, so that the material is also heard among others."""
    builtin = load_bank(BUILTIN).select(collections=[BUILTIN])
    notes = [builtin[row] for row in range(len(builtin))]
    renamed = (note._replace(instrument=_ACCOMPANIMENT) for note in notes)
    accompaniment = NoteBank.from_samples(renamed, takes=(Take(note.instrument) for note in notes))
    return NoteBank.merge([bank, accompaniment]) if bank else accompaniment


def accompanied_passages(recipe: Recipe, sources: Sources) -> PassageDataModule:
    return PassageDataModule(
        _with_accompaniment(sources.read(sources.training)),
        recipe.passage_settings(),
        batch_size=math.ceil(_FRESH_SHARE * recipe.batch_size),
        steps_per_epoch=recipe.steps_per_epoch,
        seed=recipe.seed,
        tracks=sources.training.tracks,
        workers=recipe.workers,
    )


@torch.no_grad()
def _start_class(model: NoteTransformer, parent: NoteTransformer, row: int, tokens: Tensor) -> None:
    """Attention is told of a new class what it was told of the same notes before."""
    opinion = parent.network.alone(tokens).logits.softmax(-1).sum(0) / max(len(tokens), 1)
    model.network.opinion_table[row] = opinion @ parent.network.opinion_table
    model.network.allowed_table[row] = opinion @ parent.network.allowed_table
    for heads in model.network.heads:
        heads.class_head.weight[row] = 0
        heads.class_head.bias[row] = NEW_CLASS_LOGIT


def extend(recipe: Recipe, sources: Sources, out: Path, resume: bool) -> NoteTransformer:
    """The recipe's `extend` model, which has also learned the material: as new classes, or as more of its own."""
    parent = read_parent(recipe.extend, NoteTransformer.kind)
    if not isinstance(parent, NoteTransformer):
        raise ValueError(f"extend must be a recogniser model, got a {parent.kind} model: {recipe.extend}")
    if not parent.exemplars:
        warnings.warn(f"{recipe.extend} keeps no exemplars of its classes, so they may lose notes", stacklevel=3)
    class_of = {}
    for name in sources.training.instruments:
        class_of[name] = next((known for known in (name, bundled_class(name)) if known in parent.classes), name)
    taught = list(dict.fromkeys(class_of.values()))
    classes = list(dict.fromkeys([*parent.classes, *taught]))
    rows = [classes.index(name) for name in taught]

    data = accompanied_passages(recipe, sources)
    places = torch.tensor([taught.index(class_of[name]) if name in class_of else -1 for name in data.mixer.classes])
    # A copy trains, since Lightning may round it.
    module = ExtensionModule(copy.deepcopy(parent), rows, places.tolist(), recipe.learning_rate, recipe.weight_decay)

    @torch.no_grad()
    def finished() -> NoteTransformer:
        tokens, labels = draw_exemplars(parent, data.mixer, recipe.epochs * recipe.steps_per_epoch, recipe.seed)
        model = NoteTransformer(classes, **{name: x for name, x in parent.config.items() if name != "classes"})
        copy_weights(model, parent.cpu())
        for place, row in enumerate(rows):
            if row >= len(parent.classes):
                _start_class(model, parent, row, tokens[places[labels] == place, 0])
        for heads, change in zip(model.network.heads, module.changes.to("cpu", torch.float32)):
            heads.class_head.weight[rows] += change.get_parameter("weight")
            heads.class_head.bias[rows] += change.get_parameter("bias")
        model.exemplars = stored_exemplars(torch.cat([exemplar_tokens(parent), tokens[places[labels] >= 0]]))
        model.trained_on = tuple(sorted(sources.training.collections.union(parent.trained_on)))
        return model

    return fit(module, data, recipe, out, resume, finished)
