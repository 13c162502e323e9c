"""Optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str, also: str = "") -> ModuleType:
    """Import `module`, or say how to install the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{module} is not available ({error}): run pip install ".[{extra}]" in a torchtimbre checkout{also}'
        ) from None
