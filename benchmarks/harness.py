"""Timing and memory, the same way for every row."""

import ctypes
import gc
import statistics
import sys
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

import psutil
import torch

Job = Callable[[], object]


class Peer(NamedTuple):
    """`share` is how much of our work one call does: slow peers get less, and their time is scaled up."""

    name: str
    job: Job
    share: float = 1.0


class Row(NamedTuple):
    """`ours(scale)` prepares our job at `scale` times the size. `check` says what was found equal."""

    work: str
    ours: Callable[[int], Job]
    peers: list[Peer]
    check: str
    larger: int = 10
    """The scale at which time and memory are measured again."""


def seconds(job: Job) -> float:
    synchronize = torch.cuda.synchronize if torch.cuda.is_available() else lambda: None
    synchronize()
    start = time.perf_counter()
    job()
    synchronize()
    return time.perf_counter() - start


def race(ours: Job, peer: Job, rounds: int) -> tuple[float, float]:
    """Median seconds of each. They take turns, so that a noisy machine slows both."""
    ours(), peer()
    times = []
    for _ in range(rounds):
        # Idle workers spin for a moment after a call, and would slow the other library's.
        times.append([(time.sleep(0.15), seconds(job))[1] for job in (ours, peer)])
    return tuple(map(statistics.median, zip(*times)))


def peak_megabytes(job: Job, device: str) -> float:
    """The most memory that the job holds beyond its inputs."""
    gc.collect()
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        job()
        return (torch.cuda.max_memory_allocated() - before) / 2**20
    if sys.platform == "linux":
        ctypes.CDLL(None).malloc_trim(0)
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.001):
            sizes.append(process.memory_info().rss)

    (watcher := threading.Thread(target=watch)).start()
    job()
    done.set()
    watcher.join()
    return (max(sizes) - sizes[0]) / 2**20


def largest_error(ours: torch.Tensor, theirs: object, tolerance: float) -> str:
    """Relative to the largest value. Results that differ by more stop the run."""
    theirs = torch.as_tensor(theirs).cpu()
    error = float((ours.detach().cpu() - theirs).abs().max() / theirs.abs().max())
    if not error <= tolerance:
        raise AssertionError(f"the results differ by {error:.1e}")
    return f"equal to {error:.0e}"
