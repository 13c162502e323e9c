"""Custom ops, and the choice between a kernel and its PyTorch reference."""

import importlib
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

SWITCH = "TORCHTIMBRE_KERNELS"
_CHOICES = ("auto", "torch", "triton", "numba")
_IN_TRITON = ("bounded", "cepstrum", "harmonics")
_broken: set[str] = set()
_is_short_job = False


def custom_op(function: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    """Register `function` as `torch.ops.torchtimbre.<name>`; `fake` gives its outputs' shapes.

    `torch.library.custom_op` would do, but it imports the compiler on the first call, which takes seconds.
    """
    name = f"torchtimbre::{function.__name__}"
    torch.library.define(name, torch.library.infer_schema(function, mutates_args=()))
    torch.library.impl(name, "CompositeExplicitAutograd", function)
    torch.library.register_fake(name, fake)
    return getattr(torch.ops.torchtimbre, function.__name__).default


def is_exporting() -> bool:
    return torch.compiler.is_exporting() or torch.jit.is_tracing()


def is_transformed() -> bool:
    """Whether every step must be a plain PyTorch op: for export, `torch.func` or forward-mode derivatives."""
    return is_exporting() or torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def _choice() -> str:
    choice = os.environ.get(SWITCH) or "auto"
    if choice not in _CHOICES:
        raise ValueError(f"{SWITCH} must be auto, torch, triton or numba, got {choice!r}")
    return choice


def prefers_triton(tensor: Tensor) -> bool:
    choice = _choice()
    return tensor.dtype == torch.float32 and (choice == "triton" or (choice == "auto" and tensor.is_cuda))


def expect_short_job(is_short: bool) -> None:
    """Say that the process will end before Numba's kernels could win back the seconds that they take to load."""
    global _is_short_job
    _is_short_job = is_short and "numba" not in sys.modules


def prefers_numba(tensor: Tensor) -> bool:
    choice = _choice()
    is_wanted = choice == "numba" or (choice == "auto" and not _is_short_job)
    return is_wanted and tensor.dtype == torch.float32 and tensor.is_cpu


def _kernel_module(family: str, args: tuple) -> str | None:
    tensors = [arg for arg in args if isinstance(arg, Tensor)]
    if torch.compiler.is_compiling() or is_transformed() or not all(tensor.numel() for tensor in tensors):
        return None
    # Fake, batched and distributed tensors have no memory of their own to hand to a kernel.
    if any(
        type(x) not in (Tensor, torch.nn.Parameter) or torch._C._functorch.is_legacy_batchedtensor(x) for x in tensors
    ):
        return None
    if prefers_triton(args[0]):
        return f"gpu.{family}" if family in _IN_TRITON else None
    return f"cpu.{family}" if prefers_numba(args[0]) else None


def _uses(module: str, family: str, tensor: Tensor) -> bool:
    return _kernel_module(family, (tensor,)) == module and module not in _broken


def uses_triton(family: str, tensor: Tensor) -> bool:
    return _uses(f"gpu.{family}", family, tensor)


def uses_numba(family: str, tensor: Tensor) -> bool:
    return _uses(f"cpu.{family}", family, tensor)


def dispatch(family: str, reference: Callable[..., Any], *args: Any) -> Any:
    """Call the kernel of this `family` that is named like `reference`, or else `reference` itself."""
    module = _kernel_module(family, args)
    # Triton's backward passes add atomically, in no fixed order.
    if module == f"gpu.{family}" and "backward" in reference.__name__ and torch.are_deterministic_algorithms_enabled():
        module = None
    if module and module not in _broken:
        try:
            kernel = getattr(importlib.import_module(f"torchtimbre.kernels.{module}"), reference.__name__, reference)
            with torch.cuda.device_of(args[0]):
                return kernel(*args)
        except (torch.OutOfMemoryError, MemoryError):
            raise
        except Exception as error:  # build errors have no common base class
            if _choice() != "auto":
                raise
            _broken.add(module)
            warnings.warn(f"using PyTorch in place of {module}: {error!r:.200}", stacklevel=2)
    return reference(*args)


def dispatch_forward(family: str, reference: Callable[..., Any], *args: Any) -> Any:
    """`dispatch` for a kernel with no backward pass, which serves only where no gradient is wanted."""
    if torch.compiler.is_compiling() or (
        torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in args)
    ):
        return reference(*args)
    return dispatch(family, reference, *args)


def differentiable_gradients(reference: Callable[..., Tensor], inputs: Any, settings: Any, grad: Tensor) -> list[Any]:
    """A fused op's gradients by way of its reference, for when they are to be differentiated again."""
    # Views, so that a gradient through one input does not also count what another was computed from.
    inputs = [x.view_as(x) if x is not None and x.requires_grad else x for x in inputs]
    wanted = [x for x in inputs if x is not None and x.requires_grad]
    grads = iter(torch.autograd.grad(reference(*inputs, *settings), wanted, grad, create_graph=True, allow_unused=True))
    return [next(grads) if x is not None and x.requires_grad else None for x in inputs]
