"""Threads that each take a whole job on one core. Small steps gain far more from that than from being shared out."""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

T = TypeVar("T")
R = TypeVar("R")
_MOST_LANES = 8  # more only wait for Python's lock


def lane_count() -> int:
    """It is 1 within a lane."""
    return min(torch.get_num_threads(), _MOST_LANES)


def _use_one_thread(threads: int) -> None:
    """PyTorch's count is each thread's own, but setting it also sets the one that new threads start with."""
    torch.get_num_threads()  # which makes this thread take that count now, and not later
    torch.set_num_threads(1)
    restorer = threading.Thread(target=torch.set_num_threads, args=(threads,))
    restorer.start()
    restorer.join()


@functools.cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(lane_count(), "torchtimbre-lane", _use_one_thread, (threads,))


def in_a_lane(function: Callable[..., R], *arguments: object) -> Future[R]:
    """No gradients are kept there."""
    return _pool(os.getpid(), torch.get_num_threads()).submit(torch.no_grad()(function), *arguments)


def in_lanes(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """As `map` does. Only a few results wait at a time."""
    running = deque[Future[R]]()
    try:
        for item in items:
            running.append(in_a_lane(function, item))
            if len(running) > 2 * lane_count():
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        for future in running:
            future.cancel()
