"""Keeping fragile maths out of half precision."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")


def widened(value: Any) -> Any:
    """A half-precision tensor in float32, and anything else as it is."""
    is_half = isinstance(value, Tensor) and value.dtype in (torch.float16, torch.bfloat16)
    return value.float() if is_half else value


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` with autocast off and its half-precision arguments in float32."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> R:
        args = tuple(widened(value) for value in args)
        kwargs = {name: widened(value) for name, value in kwargs.items()}
        tensors = [value for value in (*args, *kwargs.values()) if isinstance(value, Tensor)]
        if tensors and not tensors[0].is_meta and torch.is_autocast_enabled(tensors[0].device.type):
            with torch.autocast(tensors[0].device.type, enabled=False):
                return function(*args, **kwargs)
        return function(*args, **kwargs)

    return wrapper
