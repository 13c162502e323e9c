"""Running a network over many chunks, of one recording or of several."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor

T = TypeVar("T")
DEVICE_BATCH = 64
_MOST_BYTES_WAITING = 2**28  # of results on a device, before they are fetched


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """A tensor from the CPU, sent without waiting for the device to finish its work."""
    return (tensor.pin_memory() if device.type == "cuda" else tensor).to(device, non_blocking=True)


def to_host(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Tensors of one dtype on the CPU, for the price of one wait."""
    if not tensors or tensors[0].is_cpu:
        return list(tensors)
    flat = torch.cat([tensor.flatten() for tensor in tensors]).cpu()
    return [part.view(tensor.shape) for part, tensor in zip(flat.split([x.numel() for x in tensors]), tensors)]


def batch_size(device: torch.device, shares: Sequence[float]) -> int:
    """How many of the next chunks go together. A CPU is fastest on as few as stay in its cache."""
    if device.type != "cpu":
        return DEVICE_BATCH
    fitting = [count for count in range(1, len(shares) + 1) if sum(shares[:count]) <= 1]
    return max(fitting, default=1)


def in_batches(
    run: Callable[[list[T]], Sequence[Tensor]],
    chunks: Sequence[T],
    device: torch.device,
    shape: Callable[[T], Hashable] = lambda chunk: 0,
    share: Callable[[T], float] = lambda chunk: 1,
) -> Iterator[tuple[T, Tensor]]:
    """Each chunk with what `run` gives for it, on the CPU. A device is given all its work before it is waited for.

    Chunks of one `shape` share batches. `share` is how much of a CPU's batch a chunk fills. If the device runs out
    of memory, batches are halved from there on.
    """
    alike = defaultdict(list)
    for chunk in chunks:
        alike[shape(chunk)].append(chunk)
    most = DEVICE_BATCH
    launched: list[T] = []
    results: list[Tensor] = []
    for waiting in alike.values():
        done = 0
        while upcoming := waiting[done : done + most]:
            batch = upcoming[: batch_size(device, [share(chunk) for chunk in upcoming])]
            try:
                results += run(batch)
            except torch.OutOfMemoryError:
                if len(batch) == 1:
                    raise MemoryError("the device has no room for one chunk; free some, or use the CPU") from None
                most = len(batch) // 2
                continue
            done += len(batch)
            launched += batch
            if device.type == "cpu" or sum(result.nbytes for result in results) > _MOST_BYTES_WAITING:
                yield from zip(launched, to_host(results))
                launched = []
                results = []
    yield from zip(launched, to_host(results))
