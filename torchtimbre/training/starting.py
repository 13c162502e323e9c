"""The model that a run starts from."""

import re
from pathlib import Path
from typing import Any

import torch

from torchtimbre.instruments import FIRST_CLASSES, INSTRUMENTS, bundled_class
from torchtimbre.models.base import Model
from torchtimbre.models.storage import KINDS, WEIGHTS, read_model
from torchtimbre.training.checkpoints import SafeCheckpointIO
from torchtimbre.training.recipe import Recipe

BUNDLED = "bundled"
_FINDERS = ("pitch", "note-finder")
_SUCCESSORS = {"network": "recogniser", "pitch": "note-finder"}
_BY_CLASS = re.compile(r"(listeners\.\w+\.head|heads|gmm)\.|context\.by_class")
# For each kind that version 1 bundled: a weight that only it has, and the settings that it was bundled with.
_VERSION_1 = {"network": ("model.heads.0.bias", {"temperature": 0.82}), "pitch": ("model.blocks.0.mix.bias", {})}


def class_order(instruments: tuple[str, ...]) -> tuple[str, ...]:
    """Sorted, but with the classes that came later last, so that the first 15 keep their places."""
    later = [name for name in INSTRUMENTS if name in instruments and name not in FIRST_CLASSES]
    return (*(name for name in instruments if name not in later), *later)


def _copy(target: Any, source: Any, model: Any, parent: Any, prefix: str = "") -> None:
    """Where weights go by class, classes are matched by name and new ones start afresh."""
    state = target.state_dict(prefix=prefix)
    for name, tensor in source.state_dict(prefix=prefix).items():
        if _BY_CLASS.match(name) and hasattr(model, "classes"):
            for row, label in enumerate(model.classes):
                if (known := label if label in parent.classes else bundled_class(label)) in parent.classes:
                    state[name][row] = tensor[parent.classes.index(known)]
            state[name][len(model.classes) :] = tensor[len(parent.classes) :]
        else:
            state[name].copy_(tensor)


def _resumes_version_1(recipe: Recipe, checkpoint: Path | None) -> bool:
    """Whether the run began from the weights that version 1 bundled. Its checkpoint holds all that it needs."""
    if checkpoint is None or recipe.init != BUNDLED or recipe.task not in _VERSION_1:
        return False
    state = SafeCheckpointIO().load_checkpoint(checkpoint).get("state_dict", {})
    return _VERSION_1[recipe.task][0] in state


def starting_model(recipe: Recipe, classes: tuple[str, ...], checkpoint: Path | None) -> Model:
    """A new model, with the weights of the recipe's `init` if it has one."""
    kind, config, parent = recipe.task.removesuffix("-gradient"), dict(recipe.model), None
    if _resumes_version_1(recipe, checkpoint):
        config = _VERSION_1[kind][1] | config
    elif recipe.init:
        bundled = WEIGHTS / ("pitch.safetensors" if kind in _FINDERS else "recogniser.safetensors")
        parent = read_model(bundled if recipe.init == BUNDLED else recipe.init)
        if parent.kind == _SUCCESSORS.get(kind):
            # A recipe written for the earlier kind may spell out that kind's sizes.
            kind, config = parent.kind, {name: config[name] for name in config if name not in ("width", "blocks")}
        if parent.kind != kind:
            raise ValueError(f"init must be a {kind} model, got a {parent.kind} model: {recipe.init}")
        config = parent.config | config
    torch.manual_seed(recipe.seed)
    try:
        model: Any = KINDS[kind](**(config | ({} if kind in _FINDERS else {"classes": classes})))
        if parent:
            model.trained_on = parent.trained_on
            _copy(model, parent, model, parent)
        elif kind == "recogniser" and not recipe.context_epochs:
            # The context knows little of any one class, so the bundled one serves any.
            lender: Any = read_model(WEIGHTS / "recogniser.safetensors")
            _copy(model.context, lender.context, model, lender, "context.")
    except (TypeError, RuntimeError, KeyError) as error:
        raise ValueError(f"model: {recipe.model} does not fit the task or its init ({error})") from None
    return model
