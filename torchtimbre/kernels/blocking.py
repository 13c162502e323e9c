"""Doing work in blocks: to keep it in a CPU's cache, or to bound its memory."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchtimbre.kernels.registry import is_exporting

_CPU_ELEMENTS = 2**20
_MOST_ELEMENTS = 2**24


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


def by_frames(function: Callable[..., Tensor], cost: int, *tensors: Tensor) -> Tensor:
    """`function(*tensors)`, which must treat the frames on their last axis one by one, as its result's are.

    It holds `cost` numbers for each of the first tensor's, so on any device it gets only some frames at a time.
    """
    first = tensors[0]
    if torch.compiler.is_compiling() or is_exporting() or first.numel() * cost <= _MOST_ELEMENTS:
        return function(*tensors)
    frames = max(_MOST_ELEMENTS // (first[..., 0].numel() * cost), 1)
    return torch.cat([function(*block).mT for block in zip(*(x.split(frames, -1) for x in tensors))], -2).mT
