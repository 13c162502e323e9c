"""Lightning checkpoints as safetensors: written atomically, and unable to run code when loaded."""

from pathlib import Path
from typing import Any

from lightning.pytorch.plugins.io import CheckpointIO
from torch import Tensor

from torchtimbre.io.container import read_container, write_container


def _pack(value: Any, tensors: dict[str, Tensor]) -> Any:
    """JSON for a nested value, with its tensors moved to `tensors`."""
    if isinstance(value, Tensor):
        tensors[name := str(len(tensors))] = value
        return {"tensor": name}
    if isinstance(value, dict):
        return {"dict": [[key, _pack(item, tensors)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return {"tuple" if isinstance(value, tuple) else "list": [_pack(item, tensors) for item in value]}
    return value


def _unpack(value: Any, tensors: dict[str, Tensor]) -> Any:
    match value:
        case {"tensor": name}:
            return tensors[name]
        case {"dict": items}:
            return {key: _unpack(item, tensors) for key, item in items}
        case {"list": items}:
            return [_unpack(item, tensors) for item in items]
        case {"tuple": items}:
            return tuple(_unpack(item, tensors) for item in items)
    return value


class SafeCheckpointIO(CheckpointIO):
    """Give it to a `Trainer` in `plugins`."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        tensors: dict[str, Tensor] = {}
        write_container(path, "checkpoint", _pack(checkpoint, tensors), tensors)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return _unpack(*read_container(path, "checkpoint"))

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
