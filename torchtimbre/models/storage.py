"""Saving and loading models."""

import json
import os
from pathlib import Path
from typing import Any, TypeVar

import torch

from torchtimbre.io.container import read_container, write_container
from torchtimbre.io.paths import PathLike
from torchtimbre.limits import MAX_MODEL_BYTES
from torchtimbre.models.base import Model, PitchModel, Recogniser
from torchtimbre.models.kinds import model_class

M = TypeVar("M", bound=Model)

WEIGHTS = Path(__file__).with_name("weights")
BUNDLED = {
    "transformer-0": "transformer-0.safetensors",
    "two-encoders-0": "recogniser.safetensors",
    "note-finder-0": "pitch.safetensors",
    "strokes-0": "strokes-0.safetensors",
    "mask-0": "mask-0.safetensors",
    "beats-0": "beats.safetensors",
}
"""The file of each bundled model. A name ends with the seed of its run."""
BEST_RECOGNISER = "transformer-0"
"""What `identify` uses."""
TWO_ENCODERS = "two-encoders-0"
"""What a bare `load_model()` gives: programs tune it, and keep its weights in their own checkpoints."""
NOTE_FINDER = "note-finder-0"

_EXEMPLARS = "exemplars."


def save_model(model: Model, path: PathLike) -> None:
    """Write a model as versioned safetensors. The file appears whole or not at all.

    Args:
        model: a recogniser or a note finder.
        path: the file to write.
    """
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Recogniser or a PitchModel, got {type(model).__name__}")
    try:
        json.dumps(model.config)
    except TypeError as error:
        raise ValueError(f"the model's config may hold only numbers, text, lists and mappings ({error})") from None
    content: dict[str, Any] = {
        "kind": model.kind or type(model).__name__,
        "config": model.config,
        "trained_on": model.trained_on,
    }
    content["provenance"] = dict(model.provenance)
    exemplars = {_EXEMPLARS + name: tensor for name, tensor in model.exemplars.items()}
    write_container(path, "model", content, model.state_dict() | exemplars)


def read_model(path: PathLike) -> Model:
    """A model of any kind from a file, or by its bundled name, in evaluation mode."""
    if isinstance(path, str | os.PathLike) and os.fspath(path) in BUNDLED:
        path = path if os.path.isfile(path) else WEIGHTS / BUNDLED[os.fspath(path)]
    content, tensors = read_container(path, "model", MAX_MODEL_BYTES)
    try:
        kind = model_class(str(content["kind"]))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except (KeyError, TypeError):
        raise ValueError(f"{path}: the model is damaged (it has no kind)") from None
    try:
        # Loading must not disturb a seeded run, and needs real memory whatever the default device is.
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            model = kind(**content["config"])
        model.load_state_dict({name: x for name, x in tensors.items() if not name.startswith(_EXEMPLARS)})
        model.exemplars = {
            name.removeprefix(_EXEMPLARS): x for name, x in tensors.items() if name.startswith(_EXEMPLARS)
        }
        model.provenance = dict(content.get("provenance", {}))
        model.trained_on = tuple(content.get("trained_on", ()))
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        reason = " ".join(str(error).split())[:200]
        is_ours = kind.__module__.startswith("torchtimbre.")
        fault = "is damaged or from a newer release" if is_ours else f"does not fit {kind.__name__}(**config)"
        raise ValueError(f"{path}: the model {fault} ({reason})") from None
    if not all(tensor.isfinite().all() for tensor in model.parameters()):
        raise ValueError(f"{path}: the model holds NaN or infinite weights")
    return model.eval()


def read_model_as(path: PathLike, wanted: type[M], description: str) -> M:
    model = read_model(path)
    if not isinstance(model, wanted):
        raise ValueError(f"{path}: this is a {model.kind} model, not {description}")
    return model


def load_model(path: PathLike | None = None) -> Recogniser:
    """A saved recogniser, or a bundled one, on the CPU.

    Args:
        path: a file from `torchtimbre train` or `save_model`, or a bundled recogniser's name. "transformer-0" is the
            one that `identify` uses. The default is the earlier "two-encoders-0", which programs have built on.

    Returns:
        The recogniser, in evaluation mode.
    """
    return read_model_as(TWO_ENCODERS if path is None else path, Recogniser, "a recogniser")


def load_pitch_model(path: PathLike | None = None) -> PitchModel:
    """A saved note finder, or the bundled one, on the CPU.

    Args:
        path: a file from `torchtimbre train --task note-finder` or `save_model`. The default is the bundled one.

    Returns:
        The note finder, in evaluation mode.
    """
    return read_model_as(NOTE_FINDER if path is None else path, PitchModel, "a pitch model")
