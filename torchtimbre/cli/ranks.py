"""The processes that `torchrun` starts."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
from torch import distributed

_PATIENCE = timedelta(days=7)  # for a rank whose recordings are much longer than the others'


def rank() -> tuple[int, int]:
    """This process's number, and how many there are."""
    is_shared = "RANK" in os.environ and "WORLD_SIZE" in os.environ
    return (int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])) if is_shared else (0, 1)


def own_device(device: str | None) -> str | None:
    """Each rank takes a GPU of its own."""
    if device in (None, "auto", "cuda") and "LOCAL_RANK" in os.environ and torch.cuda.is_available():
        return f"cuda:{int(os.environ['LOCAL_RANK']) % torch.cuda.device_count()}"
    return device


@contextmanager
def together() -> Iterator[None]:
    """Lets the ranks, if there are several, exchange results on the host."""
    joins = rank()[1] > 1 and not distributed.is_initialized()
    if joins:
        distributed.init_process_group("gloo", timeout=_PATIENCE)
    try:
        yield
    finally:
        if joins:
            distributed.destroy_process_group()


def wait_for_all() -> None:
    if rank()[1] > 1:
        with together():
            distributed.barrier()
