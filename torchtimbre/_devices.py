"""Keeping the host's work on the host."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch


@contextmanager
def host_by_default() -> Iterator[None]:
    """New tensors are on the CPU, whatever `torch.set_default_device` says. It also serves as a decorator."""
    # A device context slows every operation a little, so it is entered only when it changes something.
    with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
        yield
