"""Checks of numeric arguments. Each message names the argument, what was expected and what came."""

import math
from typing import Any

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
