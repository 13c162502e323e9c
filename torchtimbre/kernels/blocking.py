"""Keeping a CPU's work in its cache."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchtimbre.kernels.registry import is_exporting

_CPU_ELEMENTS = 2**20


def in_blocks(function: Callable[..., Tensor], *tensors: Tensor, elements: int = _CPU_ELEMENTS) -> Tensor:
    """`function(*tensors)`, which must treat the rows of the first tensor, its last axis, one by one.

    The other tensors and the result share those leading axes. A GPU or a compiler gets all the rows at once.
    """
    first = tensors[0]
    if (
        torch.compiler.is_compiling()
        or is_exporting()
        or not first.is_cpu
        or first.ndim == 1
        or first.numel() <= elements
    ):
        return function(*tensors)
    if (count := elements // first[0].numel()) == 0:
        return torch.stack([in_blocks(function, *item, elements=elements) for item in zip(*tensors)])
    return torch.cat([function(*block) for block in zip(*(tensor.split(count) for tensor in tensors))])
