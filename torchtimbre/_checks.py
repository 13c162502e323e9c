"""Checks of tensor arguments. Each message names the argument, what was expected and what came."""

import numpy as np
import torch
from torch import Tensor

from torchtimbre.limits import MAX_SOURCES


def check_shape(name: str, tensor: Tensor, *last: str) -> None:
    """Require a real floating-point tensor of shape `(..., *last)`."""
    if not isinstance(tensor, Tensor) or not tensor.is_floating_point():
        came = tensor.dtype if isinstance(tensor, Tensor) else type(tensor).__name__
        raise ValueError(f"{name} must be a real floating-point tensor, got {came}")
    if tensor.ndim < len(last):
        raise ValueError(f"{name} must have shape (..., {', '.join(last)}), got {tuple(tensor.shape)}")


def broadcast_shapes(shape: tuple[int, ...], other: tuple[int, ...]) -> torch.Size:
    """PyTorch's own imports SymPy, which takes most of a second, and which only symbolic sizes need."""
    if torch.compiler.is_compiling() or not all(type(size) is int for size in (*shape, *other)):
        return torch.broadcast_shapes(shape, other)
    return torch.Size(np.broadcast_shapes(shape, other))


def check_broadcast(name: str, shape: tuple[int, ...], other_name: str, other: tuple[int, ...]) -> None:
    for size, other_size in zip(shape[::-1], other[::-1]):
        if size != other_size and size != 1 and other_size != 1:
            raise ValueError(f"{name} must broadcast with {other_name} {tuple(other)}, got {tuple(shape)}")


def check_magnitude(magnitude: Tensor) -> None:
    check_shape("magnitude", magnitude, "freq", "time")
    if magnitude.shape[-2] < 5:
        raise ValueError(f"magnitude must have at least 5 frequency bins, got {tuple(magnitude.shape)}")


def check_f0(f0: Tensor) -> None:
    check_shape("f0", f0, "sources", "time")
    if f0.shape[-2] > MAX_SOURCES:
        raise ValueError(f"f0 must have at most {MAX_SOURCES} sources, got {tuple(f0.shape)}")


def broadcast_spectrum_and_f0(magnitude: Tensor, f0: Tensor) -> tuple[Tensor, Tensor]:
    """Check a `(..., freq, time)` and `(..., sources, time)` pair and give both the same batch shape."""
    check_magnitude(magnitude)
    check_f0(f0)
    if f0.shape[-1] != magnitude.shape[-1]:
        raise ValueError(f"f0 must have the {magnitude.shape[-1]} frames of magnitude, got {tuple(f0.shape)}")
    check_broadcast("f0's batch shape", f0.shape[:-2], "magnitude's", magnitude.shape[:-2])
    batch = broadcast_shapes(magnitude.shape[:-2], f0.shape[:-2])
    return magnitude.expand(*batch, -1, -1), f0.to(magnitude.dtype).expand(*batch, -1, -1)
