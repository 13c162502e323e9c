"""Custom ops, and the choice between a Triton kernel and its PyTorch reference."""

import importlib
import os
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

SWITCH = "TORCHTIMBRE_KERNELS"
_broken: set[str] = set()


def custom_op(function: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    """Register `function` as `torch.ops.torchtimbre.<name>`; `fake` gives its outputs' shapes.

    `torch.library.custom_op` would do, but it imports the compiler on the first call, which takes seconds.
    """
    name = f"torchtimbre::{function.__name__}"
    torch.library.define(name, torch.library.infer_schema(function, mutates_args=()))
    torch.library.impl(name, "CompositeExplicitAutograd", function)
    torch.library.register_fake(name, fake)
    return getattr(torch.ops.torchtimbre, function.__name__).default


def prefers_triton(tensor: Tensor) -> bool:
    """Whether the switch, which is "auto", "torch" or "triton", sends this tensor to the kernels."""
    choice = os.environ.get(SWITCH) or "auto"
    if choice not in ("auto", "torch", "triton"):
        raise ValueError(f"{SWITCH} must be auto, torch or triton, got {choice!r}")
    return tensor.dtype == torch.float32 and (choice == "triton" or (choice == "auto" and tensor.is_cuda))


def dispatch(module: str, reference: Callable[..., Any], *args: Any) -> Any:
    """Call the function named like `reference` in the Triton `module`, or else `reference` itself."""
    if module not in _broken and prefers_triton(args[0]):
        try:
            kernel = getattr(importlib.import_module(f"torchtimbre.kernels.{module}"), reference.__name__)
            with torch.cuda.device_of(args[0]):
                return kernel(*args)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # Triton's build errors have no common base class
            if os.environ.get(SWITCH) == "triton":
                raise
            _broken.add(module)
            warnings.warn(f"using PyTorch in place of {module}: {error!r:.200}", stacklevel=2)
    return reference(*args)
