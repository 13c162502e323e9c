"""The model that a run starts from."""

import re
from pathlib import Path
from typing import Any

import torch

from torchtimbre.instruments import FIRST_CLASSES, INSTRUMENTS, bundled_class
from torchtimbre.models.base import Model
from torchtimbre.models.storage import KINDS, WEIGHTS, read_model
from torchtimbre.training.checkpoints import SafeCheckpointIO
from torchtimbre.training.recipe import FINDER_TASKS, Recipe
from torchtimbre.training.version1 import recipes as version1

BUNDLED = "bundled"
_BY_CLASS = re.compile(r"(listeners\.\w+\.head|heads|gmm)\.|(context|parts)\.by_class")
_CONTEXT = ("context.", "parts.", "drums.")


def class_order(instruments: tuple[str, ...]) -> tuple[str, ...]:
    """Sorted, but with the classes that came later last, so that the first 15 keep their places."""
    later = [name for name in INSTRUMENTS if name in instruments and name not in FIRST_CLASSES]
    return (*(name for name in instruments if name not in later), *later)


def read_parent(name: str, kind: str) -> Model:
    """The model that `init` or `extend` names."""
    bundled = WEIGHTS / ("pitch.safetensors" if kind in FINDER_TASKS else "recogniser.safetensors")
    return read_model(bundled if name == BUNDLED else name)


def copy_weights(model: Any, parent: Any, prefixes: tuple[str, ...] = ("",)) -> None:
    """Those that both have. Where weights go by class, classes are matched by name and new ones start afresh."""
    state = model.state_dict()
    for name, tensor in parent.state_dict().items():
        is_left_out = name not in state and name.startswith(_CONTEXT)
        if is_left_out or not name.startswith(prefixes):
            continue
        if not (_BY_CLASS.match(name) and hasattr(model, "classes")):
            state[name].copy_(tensor)
            continue
        for row, label in enumerate(model.classes):
            known = label if label in parent.classes else bundled_class(label)
            if known in parent.classes:
                state[name][row] = tensor[parent.classes.index(known)]
        state[name][len(model.classes) :] = tensor[len(parent.classes) :]  # the false note's


def _context_of(weights: list[str]) -> dict[str, Any]:
    """The settings of the context that has these weights."""
    layers = {name.split(".")[3] for name in weights if name.startswith("model.parts.layers.")}
    return {"part_layers": len(layers), "drums": any(name.startswith("model.drums.") for name in weights)}


def starting_model(recipe: Recipe, classes: tuple[str, ...], checkpoint: Path | None) -> Model:
    """A new model, with the weights of the recipe's `init` if it has one, that can resume from `checkpoint`."""
    kind = recipe.task.removesuffix("-gradient")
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
        model = KINDS[kind](**(config | ({} if kind in FINDER_TASKS else {"classes": classes})))
        if parent:
            model.trained_on = parent.trained_on
            copy_weights(model, parent)
        elif lender:
            copy_weights(model, lender, _CONTEXT)
    except (TypeError, RuntimeError, KeyError) as error:
        raise ValueError(f"model: {recipe.model} does not fit the task or its init ({error})") from None
    return model
