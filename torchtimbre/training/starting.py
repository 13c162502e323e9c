"""The model that a run starts from."""

import re
from typing import Any

import torch

from torchtimbre.instruments import FIRST_CLASSES, INSTRUMENTS, bundled_class
from torchtimbre.models.base import Model, Recogniser
from torchtimbre.models.kinds import model_class
from torchtimbre.models.storage import BEST_RECOGNISER, NOTE_FINDER, TWO_ENCODERS, read_model
from torchtimbre.training.recipe import BUNDLED, TRANSFORMER, Recipe

_BUNDLED_FOR = {
    TRANSFORMER: BEST_RECOGNISER,
    "note-finder": NOTE_FINDER,
    "pitch": NOTE_FINDER,
    "strokes": "strokes-0",
    "mask": "mask-0",
}
_BY_CLASS = re.compile(r"gmm\.|network\.(\w+\.class_head|opinion_table|allowed_table)")


def class_order(instruments: tuple[str, ...]) -> tuple[str, ...]:
    """Sorted, but with the classes that came later last, so that the first 15 keep their places."""
    later = [name for name in INSTRUMENTS if name in instruments and name not in FIRST_CLASSES]
    return (*(name for name in instruments if name not in later), *later)


def read_parent(name: str, kind: str) -> Model:
    """The model that `init` or `extend` names, for a run of that kind."""
    return read_model(_BUNDLED_FOR.get(kind, TWO_ENCODERS) if name == BUNDLED else name)


def copy_weights(model: Any, parent: Any, by_class: re.Pattern = _BY_CLASS, names: list[str] | None = None) -> None:
    """All, or those `names`. Where weights go `by_class`, classes are matched by name and new ones start afresh."""
    state = model.state_dict()
    for name, tensor in parent.state_dict().items():
        if names is not None and name not in names:
            continue
        if not (by_class.match(name) and hasattr(model, "classes")):
            state[name].copy_(tensor)
            continue
        for row, label in enumerate(model.classes):
            known = label if label in parent.classes else bundled_class(label)
            if known in parent.classes:
                state[name][row] = tensor[parent.classes.index(known)]
        state[name][len(model.classes) :] = tensor[len(parent.classes) :]  # rows of no class, such as a false note's


def starting_model(recipe: Recipe, classes: tuple[str, ...]) -> Any:
    """A new model, with the weights of the recipe's `init` if it has one."""
    parent = read_parent(recipe.init, recipe.kind) if recipe.init else None
    if parent and parent.kind != recipe.kind:
        raise ValueError(f"init must be a {recipe.kind} model, got a {parent.kind} model: {recipe.init}")
    kind: Any = model_class(recipe.kind)
    config = (parent.config if parent else {}) | recipe.model
    torch.manual_seed(recipe.seed)
    try:
        model = kind(**config | ({"classes": classes} if issubclass(kind, Recogniser) else {}))
        if parent:
            model.trained_on = parent.trained_on
            copy_weights(model, parent)
    except (TypeError, RuntimeError, KeyError) as error:
        raise ValueError(f"model: {recipe.model} does not fit the task or its init ({error})") from None
    return model
