"""What the data modules' loaders are made of."""

import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset

from torchtimbre.mixing.plan.planner import Planner
from torchtimbre.mixing.render.mixdown import PlannedBatch
from torchtimbre.mixing.settings import PassageSettings


def usable_cores() -> int:
    """Those that this process may run on, which on a cluster are far fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Pending:
    """A batch that is yet to be rendered. It passes through Lightning, which would cast a real batch's times."""

    def __init__(self, render: Callable[[], Any]) -> None:
        self.render = render


class Steps:
    """Stands in for a data loader. `batches(first)` gives an epoch's batches from that step on.

    Lightning stores its state, so a run that resumes in the middle of an epoch goes on from there.
    """

    def __init__(self, count: int, batches: Callable[[int], Iterator[Any]]) -> None:
        self.count = count
        self._batches = batches
        self._served = 0
        self._resume_at = 0

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Any]:
        self._served = self._resume_at
        self._resume_at = 0
        for batch in self._batches(self._served):
            self._served += 1
            yield batch

    def state_dict(self) -> dict[str, int]:
        return {"served": self._served % max(self.count, 1)}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self._resume_at = state["served"]


class Plans(Dataset):
    """The planned batch of each seed, whichever worker plans it."""

    def __init__(self, planner: Planner, settings: PassageSettings, batch_size: int, for_cpu: bool) -> None:
        self.planner = planner
        self.settings = settings
        self.batch_size = batch_size
        self.for_cpu = for_cpu

    def __getitem__(self, seed: tuple[int, ...]) -> PlannedBatch:
        return PlannedBatch.draw(self.planner, self.settings, self.batch_size, seed, self.for_cpu)


class Workers:
    """Processes that fetch a data set's items ahead of their use. They live on from one epoch to the next."""

    def __init__(self, dataset: Dataset, count: int, ahead: int = 2, pin_memory: bool = False) -> None:
        self._keys: list[Any] = []
        self._loader = DataLoader(
            dataset,
            batch_size=None,
            sampler=self._keys,
            num_workers=count,
            prefetch_factor=ahead if count else None,
            persistent_workers=count > 0,
            pin_memory=pin_memory,
            generator=torch.Generator("cpu"),  # or the loader would draw a seed from the one that dropout uses
        )

    def fetch(self, keys: Iterable[Any]) -> Iterator[Any]:
        self._keys[:] = keys
        return iter(self._loader)
