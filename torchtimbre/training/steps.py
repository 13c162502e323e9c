"""What Lightning iterates over: step numbers, or passages that workers have planned ahead."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset

from torchtimbre.mixing.mixdown import PlannedBatch
from torchtimbre.mixing.planner import Planner
from torchtimbre.mixing.settings import PassageSettings


class Steps:
    """Stands in for a data loader. `batches(first)` gives an epoch's batches from that step on.

    Lightning stores its state, so a run that resumes in the middle of an epoch goes on from there.
    """

    def __init__(self, count: int, batches: Callable[[int], Iterator[Any]] | None = None) -> None:
        self.count = count
        self._batches = batches or (lambda first: iter(range(first, count)))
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
    """The batch of each step, which depends only on `stream` and the step, whichever worker plans it."""

    def __init__(
        self, planner: Planner, settings: PassageSettings, batch_size: int, stream: tuple[int, ...], for_cpu: bool
    ) -> None:
        self.planner = planner
        self.settings = settings
        self.batch_size = batch_size
        self.stream = stream
        self.for_cpu = for_cpu

    def __getitem__(self, step: int) -> PlannedBatch:
        return PlannedBatch.draw(self.planner, self.settings, self.batch_size, (*self.stream, step), self.for_cpu)

    def ahead(self, steps: range, workers: int, pin_memory: bool) -> Iterator[PlannedBatch]:
        # Its own generator, or the loader would draw a seed from the one that dropout uses.
        generator = torch.Generator("cpu")
        return iter(
            DataLoader(self, None, sampler=steps, num_workers=workers, pin_memory=pin_memory, generator=generator)
        )
