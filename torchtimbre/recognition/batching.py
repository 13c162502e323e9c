"""Running a network over many chunks, of one recording or of several."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from torchtimbre.recognition.threads import in_lanes, lane_count

T = TypeVar("T")
DEVICE_BATCH = 64
_BATCHES_A_LANE = 2  # with fewer, one lane would mostly wait for another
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


def _halved_as_needed(run: Callable[[list[T]], Sequence[Tensor]], most: int) -> Callable[[list[T]], list[Tensor]]:
    """`run`, on smaller batches from the moment that the device runs out of memory."""

    def careful(batch: list[T]) -> list[Tensor]:
        nonlocal most
        results: list[Tensor] = []
        while some := batch[len(results) : len(results) + most]:
            try:
                results += run(some)
            except torch.OutOfMemoryError:
                if len(some) == 1:
                    raise MemoryError("the device has no room for one chunk; free some, or use the CPU") from None
                most = len(some) // 2
        return results

    return careful


def in_batches(
    run: Callable[[list[T]], Sequence[Tensor]],
    chunks: Sequence[T],
    device: torch.device,
    shape: Callable[[T], Hashable] = lambda chunk: 0,
    share: Callable[[T], float] = lambda chunk: 1,
) -> Iterator[tuple[T, Tensor]]:
    """Each chunk with what `run` gives for it, on the CPU. A device is given all its work before it is waited for.

    Chunks of one `shape` share batches. `share` is how much of a CPU's batch a chunk fills. A CPU's threads each take
    whole batches.
    """
    alike = defaultdict(list)
    for chunk in chunks:
        alike[shape(chunk)].append(chunk)
    batches = []
    for waiting in alike.values():
        done = 0
        while upcoming := waiting[done : done + DEVICE_BATCH]:
            batches.append(upcoming[: batch_size(device, [share(chunk) for chunk in upcoming])])
            done += len(batches[-1])
    careful = _halved_as_needed(run, DEVICE_BATCH)
    is_worth_lanes = device.type == "cpu" and 1 < lane_count() <= len(batches) // _BATCHES_A_LANE
    launched: list[T] = []
    results: list[Tensor] = []
    for batch, of_batch in zip(batches, in_lanes(careful, batches) if is_worth_lanes else map(careful, batches)):
        launched += batch
        results += of_batch
        if device.type == "cpu" or sum(result.nbytes for result in results) > _MOST_BYTES_WAITING:
            yield from zip(launched, to_host(results))
            launched = []
            results = []
    yield from zip(launched, to_host(results))
