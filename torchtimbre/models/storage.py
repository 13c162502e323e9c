"""Saving and loading models."""

from pathlib import Path
from typing import Any

import torch

from torchtimbre.io.container import read_container, write_container
from torchtimbre.io.paths import PathLike
from torchtimbre.limits import MAX_MODEL_BYTES
from torchtimbre.models.base import Model, PitchModel, Recogniser
from torchtimbre.models.beat_tracker import BeatTracker
from torchtimbre.models.gmm import GMMRecogniser
from torchtimbre.models.note_finder import NoteFinder
from torchtimbre.models.note_transformer import NoteTransformer
from torchtimbre.models.part_recogniser import PartRecogniser
from torchtimbre.models.version1.network import TimbreNetwork
from torchtimbre.models.version1.pitch import PitchNetwork

WEIGHTS = Path(__file__).with_name("weights")
_EXEMPLARS = "exemplars."
KINDS: dict[str, type[Model]] = {
    model.kind: model
    for model in (NoteTransformer, NoteFinder, BeatTracker, GMMRecogniser, PartRecogniser, TimbreNetwork, PitchNetwork)
}


def save_model(model: Model, path: PathLike) -> None:
    """Write a model as versioned safetensors. The file appears whole or not at all.

    Args:
        model: a recogniser or a note finder.
        path: the file to write.
    """
    content: dict[str, Any] = {"kind": model.kind, "config": model.config, "trained_on": model.trained_on}
    content["provenance"] = dict(model.provenance)
    exemplars = {_EXEMPLARS + name: tensor for name, tensor in model.exemplars.items()}
    write_container(path, "model", content, model.state_dict() | exemplars)


def read_model(path: PathLike) -> Model:
    """A stored model of any kind, in evaluation mode."""
    content, tensors = read_container(path, "model", MAX_MODEL_BYTES)
    try:
        kind = KINDS[content["kind"]]
        config = content["config"]
        # Loading must not disturb a seeded run, and needs real memory whatever the default device is.
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            model = kind(**config)
        model.load_state_dict({name: x for name, x in tensors.items() if not name.startswith(_EXEMPLARS)})
        model.exemplars = {
            name.removeprefix(_EXEMPLARS): x for name, x in tensors.items() if name.startswith(_EXEMPLARS)
        }
        model.provenance = dict(content.get("provenance", {}))
        model.trained_on = tuple(content.get("trained_on", ()))
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        reason = " ".join(str(error).split())[:200]
        raise ValueError(f"{path}: the model is damaged or from a newer release ({reason})") from None
    if not all(tensor.isfinite().all() for tensor in model.parameters()):
        raise ValueError(f"{path}: the model holds NaN or infinite weights")
    return model.eval()


def load_model(path: PathLike | None = None) -> Recogniser:
    """A saved recogniser, or the bundled one, on the CPU.

    Args:
        path: a file from `torchtimbre train` or `save_model`. The default is the bundled one.

    Returns:
        The recogniser, in evaluation mode.
    """
    model = read_model(WEIGHTS / "recogniser.safetensors" if path is None else path)
    if not isinstance(model, Recogniser):
        raise ValueError(f"{path}: this is a {model.kind} model, not a recogniser")
    return model


def load_pitch_model(path: PathLike | None = None) -> PitchModel:
    """A saved multi-F0 model, or the bundled one, on the CPU."""
    model = read_model(WEIGHTS / "pitch.safetensors" if path is None else path)
    if not isinstance(model, PitchModel):
        raise ValueError(f"{path}: this is a {model.kind} model, not a pitch model")
    return model
