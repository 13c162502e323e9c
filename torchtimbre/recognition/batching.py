"""Running a network over many chunks, of one recording or of several."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor

T = TypeVar("T")
DEVICE_BATCH = 64


def to_host(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Tensors of one dtype on the CPU, for the price of one wait."""
    if not tensors or tensors[0].is_cpu:
        return list(tensors)
    flat = torch.cat([tensor.flatten() for tensor in tensors]).cpu()
    return [part.view(tensor.shape) for part, tensor in zip(flat.split([x.numel() for x in tensors]), tensors)]


def batch_size(device: torch.device) -> int:
    """A CPU is fastest on one chunk at a time, which stays in its cache."""
    return 1 if device.type == "cpu" else DEVICE_BATCH


def in_batches(
    run: Callable[[list[T]], Sequence[Tensor]], chunks: Sequence[T], shape: Callable[[T], Hashable], size: int
) -> Iterator[tuple[T, Tensor]]:
    """Each chunk with what `run` gives for it, on the CPU. Chunks of one `shape` share batches of up to `size`.

    If the device runs out of memory, the batch is halved from there on.
    """
    alike = defaultdict(list)
    for chunk in chunks:
        alike[shape(chunk)].append(chunk)
    for waiting in alike.values():
        done = 0
        while batch := waiting[done : done + size]:
            try:
                results = to_host(run(batch))
            except torch.OutOfMemoryError:
                if len(batch) == 1:
                    raise MemoryError("the device has no room for one chunk; free some, or use the CPU") from None
                size = len(batch) // 2
                continue
            done += len(batch)
            yield from zip(batch, results)
