"""The processes that `torchrun` or `srun` starts."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
from torch import distributed

_PATIENCE = timedelta(days=7)  # for a rank whose recordings are much longer than the others'
_SPECIAL_STEPS = 0xFFFFFFF0  # from here on, Slurm's steps are shells and scripts, which run once


def rank() -> tuple[int, int]:
    """This process's number, and how many there are."""
    if "RANK" in os.environ and "WORLD_SIZE" in os.environ:
        return int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS")
    step = os.environ.get("SLURM_STEP_ID", "")
    if tasks and "SLURM_PROCID" in os.environ and step.isdecimal() and int(step) < _SPECIAL_STEPS:
        return int(os.environ["SLURM_PROCID"]), int(tasks)
    return 0, 1


def own_device(device: str | None) -> str | None:
    """Each rank takes a GPU of its own."""
    on_this_node = os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_LOCALID")
    if device in (None, "auto", "cuda") and on_this_node and torch.cuda.is_available():
        return f"cuda:{int(on_this_node) % torch.cuda.device_count()}"
    return device


@contextmanager
def together() -> Iterator[None]:
    """Lets the ranks, if there are several and they have an address to meet at, exchange results on the host."""
    number, ranks = rank()
    joins = ranks > 1 and {"MASTER_ADDR", "MASTER_PORT"} <= set(os.environ) and not distributed.is_initialized()
    if joins:
        distributed.init_process_group("gloo", timeout=_PATIENCE, world_size=ranks, rank=number)
    try:
        yield
    finally:
        if joins:
            distributed.destroy_process_group()
