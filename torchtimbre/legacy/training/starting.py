"""The model that a superseded network's run starts from."""

import re
from pathlib import Path
from typing import Any

import torch

from torchtimbre.legacy.training import version1_recipes as version1
from torchtimbre.models.base import Model
from torchtimbre.models.kinds import model_class
from torchtimbre.training import starting
from torchtimbre.training.checkpoints import SafeCheckpointIO
from torchtimbre.training.recipe import BUNDLED, FINDER_TASKS, Recipe
from torchtimbre.training.starting import read_parent

_BY_CLASS = re.compile(r"(listeners\.\w+\.head|heads|gmm)\.|(context|parts)\.by_class")
_CONTEXT = ("context.", "parts.", "drums.")


def copy_weights(model: Any, parent: Any, prefixes: tuple[str, ...] = ("",)) -> None:
    """Those that start with any of the `prefixes`, but for the parts of a context that the model lacks."""
    own = model.state_dict()
    names = [name for name in parent.state_dict() if name in own or not name.startswith(_CONTEXT)]
    starting.copy_weights(model, parent, _BY_CLASS, [name for name in names if name.startswith(prefixes)])


def _context_of(weights: list[str]) -> dict[str, Any]:
    """The settings of the context that has these weights."""
    layers = {name.split(".")[3] for name in weights if name.startswith("model.parts.layers.")}
    return {"part_layers": len(layers), "drums": any(name.startswith("model.drums.") for name in weights)}


def starting_model(recipe: Recipe, classes: tuple[str, ...], checkpoint: Path | None) -> Model:
    """A new model, with the weights of the recipe's `init` if it has one, that can resume from `checkpoint`."""
    kind = recipe.kind
    config = dict(recipe.model)
    stored = list(SafeCheckpointIO().load_checkpoint(checkpoint).get("state_dict", {})) if checkpoint else []
    parent = None
    lender = None
    if recipe.init == BUNDLED and (earlier := version1.bundled_config(kind, stored)) is not None:
        config = earlier | config
    elif recipe.init:
        parent = read_parent(recipe.init, kind)
        kind, config = version1.upgraded(kind, config, parent.kind)
        if parent.kind != kind:
            raise ValueError(f"init must be a {kind} model, got a {parent.kind} model: {recipe.init}")
        config = parent.config | config
    elif kind == "recogniser" and not recipe.context_epochs:
        # The context knows little of any one class or encoder, so the bundled one serves any.
        lender = read_parent(BUNDLED, kind)
        config = {name: lender.config[name] for name in ("part_layers", "drums")} | config
    if kind == "recogniser" and stored:
        # The run may have begun when the bundled model had other parts.
        config |= _context_of(stored)
    torch.manual_seed(recipe.seed)
    try:
        model = model_class(kind)(**(config | ({} if kind in FINDER_TASKS else {"classes": classes})))
        if parent:
            model.trained_on = parent.trained_on
            copy_weights(model, parent)
        elif lender:
            copy_weights(model, lender, _CONTEXT)
    except (TypeError, RuntimeError, KeyError) as error:
        raise ValueError(f"model: {recipe.model} does not fit the task or its init ({error})") from None
    return model
