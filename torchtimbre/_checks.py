"""Argument checks. Each message names the argument, what was expected and what came."""

import math
from typing import Any

import torch
from torch import Tensor

from torchtimbre.limits import MAX_HARMONICS, MAX_ORDER, MAX_SOURCES


def check_count(name: str, value: int, low: int = 1, high: float = math.inf) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not low <= value <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be an integer {span}, got {value!r}")


def check_positive(name: str, value: float) -> None:
    if not hasattr(value, "__float__") or not 0 < value < math.inf:
        raise ValueError(f"{name} must be a positive number, got {value!r}")


def check_range(name: str, value: float, low: float = 0, high: float = math.inf) -> None:
    if not hasattr(value, "__float__") or not low <= value <= high or value == math.inf:
        span = f"at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be {span}, got {value!r}")


_COUNTS = {"order": MAX_ORDER, "harmonics": MAX_HARMONICS, "sources": MAX_SOURCES, "bands": MAX_ORDER}
_COUNTS |= dict.fromkeys(("n_fft", "frame_length", "hop_length"), 2**20)
_RANGES = {"tolerance_cents": 600, "broadening": 0.5, "regularization": math.inf, "overlap_hz": math.inf}
_RANGES |= {"reference_db": 200}


def check_settings(**settings: Any) -> None:
    """Check settings by name, for they mean the same everywhere. Those not listed above must be positive."""
    for name, value in settings.items():
        if name in _COUNTS:
            check_count(name, value, 1, _COUNTS[name])
        elif name in _RANGES:
            check_range(name, value, 0, _RANGES[name])
        elif name not in ("soft", "mel", "normalize"):
            check_positive(name, value)
    if "fmax" in settings:
        check_range("fmax", settings["fmax"], settings["fmin"] * 1.1, settings["sample_rate"] / 2)


def check_shape(name: str, tensor: Tensor, *last: str) -> None:
    """Require a real floating-point tensor of shape `(..., *last)`."""
    if not isinstance(tensor, Tensor) or not tensor.is_floating_point():
        came = tensor.dtype if isinstance(tensor, Tensor) else type(tensor).__name__
        raise ValueError(f"{name} must be a real floating-point tensor, got {came}")
    if tensor.ndim < len(last):
        raise ValueError(f"{name} must have shape (..., {', '.join(last)}), got {tuple(tensor.shape)}")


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
    batch = torch.broadcast_shapes(magnitude.shape[:-2], f0.shape[:-2])
    return magnitude.expand(*batch, -1, -1), f0.to(magnitude.dtype).expand(*batch, -1, -1)
