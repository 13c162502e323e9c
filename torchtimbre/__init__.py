"""The timbre of each source in a polyphonic mixture, and which instrument plays each note."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torchtimbre._api import *  # noqa: F403

# These need no PyTorch.
_LIGHT = {
    "INSTRUMENTS": "instruments",
    "Note": "notes.note",
    "Stroke": "notes.stroke",
    "Transcript": "notes.transcript",
    "read_notes": "io.notes.note_files",
    "write_notes": "io.notes.note_files",
}


def __getattr__(name: str) -> Any:
    """The names in `_api` load on first use, so that `torchtimbre --help` does not wait for PyTorch."""
    if name in ("functional", "layers", "models", "training", "analysis"):
        return importlib.import_module(f"{__name__}.{name}")
    if name in _LIGHT:
        return getattr(importlib.import_module(f"{__name__}.{_LIGHT[name]}"), name)
    if name == "__all__" or not name.startswith("_"):
        api = importlib.import_module(f"{__name__}._api")
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__", "analysis", "functional", "layers", "models", "training"]
