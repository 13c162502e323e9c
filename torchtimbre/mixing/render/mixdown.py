"""Plans packed into a few tensors, so that the thread that renders them only has to copy and compute."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtimbre._numbers import check_count
from torchtimbre.mixing.generator import Seed, hash_seed
from torchtimbre.mixing.note_columns import LABEL_COLUMNS, empty_table, joined
from torchtimbre.mixing.plan.arrangement import Plan
from torchtimbre.mixing.plan.performance import SOUND_COLUMNS
from torchtimbre.mixing.plan.planner import Planner
from torchtimbre.mixing.plan.production import CURVE_POINTS
from torchtimbre.mixing.render.sampler import schedule
from torchtimbre.mixing.settings import PassageSettings


class Mixdown(NamedTuple):
    """Some passages. Each `*_rows` says which buses or passages the rows of the next tensor are for."""

    sounds: Tensor
    blocks: Tensor
    """As `schedule` gives these two."""
    clip_rows: Tensor
    clips: Tensor
    drive_rows: Tensor
    drives: Tensor
    compression_rows: Tensor
    compressions: Tensor
    delay_rows: Tensor
    delays: Tensor
    equalisers: Tensor
    sends: Tensor
    passage_of_bus: Tensor
    part_of_bus: Tensor
    hum_rows: Tensor
    hums: Tensor
    codec_rows: Tensor
    masters: Tensor
    """`(passages, fields of Master)`."""

    def map(self, function: Callable[[Tensor], Tensor]) -> "Mixdown":
        return Mixdown(*map(function, self))


def _chosen(values: Sequence, width: int) -> tuple[Tensor, Tensor]:
    """The places of the values that are not None, and those values as `(places, width)`."""
    rows = [row for row, value in enumerate(values) if value is not None]
    table = np.array([values[row] for row in rows], np.float32).reshape(len(rows), width)
    return torch.from_numpy(np.array(rows, int)), torch.from_numpy(table)


def pack(plans: Sequence[Plan], planner: Planner, length: int) -> Mixdown:
    buses = [bus for plan in plans for bus in plan.buses]
    strips = [bus.strip for bus in buses]
    sampled = [empty_table((*SOUND_COLUMNS, "row", "bus"))]
    for number, bus in enumerate(buses):
        if isinstance(bus.source, dict):
            sampled.append(bus.source | {"bus": np.full(len(bus.source["row"]), number)})
    equalisers = np.array([strip.equaliser for strip in strips], np.float32).reshape(-1, 2, CURVE_POINTS)
    return Mixdown(
        *schedule(joined(sampled), planner.samples, length, planner.sample_rate),
        *_chosen([None if isinstance(bus.source, dict) else bus.source for bus in buses], length),
        *_chosen([strip.drive or None for strip in strips], 1),
        *_chosen([strip.compression or None for strip in strips], 1),
        *_chosen([strip.delay for strip in strips], 4),
        torch.from_numpy(equalisers),
        torch.from_numpy(np.array([strip.send for strip in strips], np.float32)),
        torch.from_numpy(np.repeat(np.arange(len(plans)), [len(plan.buses) for plan in plans])),
        torch.from_numpy(np.array([bus.part for bus in buses], int)),
        *_chosen([plan.hum for plan in plans], length),
        torch.from_numpy(np.flatnonzero([plan.master.codec_noise for plan in plans])),
        torch.from_numpy(np.array([plan.master for plan in plans], np.float32)),
    )


class PlannedBatch:
    """A batch that is ready to render. It is no tuple or dataclass, whose floats Lightning would convert.

    `labels` is `(len(LABEL_COLUMNS), batch, notes)`, padded with -1. On a CPU each passage is a mixdown of its own,
    which stays in the cache; for any other device there is one.
    """

    @classmethod
    def draw(
        cls, planner: Planner, settings: PassageSettings, batch_size: int, seed: Seed, for_cpu: bool
    ) -> "PlannedBatch":
        check_count("batch_size", batch_size)
        rng = np.random.default_rng(hash_seed(seed))
        return cls([planner(rng, settings) for _ in range(batch_size)], planner, settings.seconds, for_cpu)

    def __init__(self, plans: list[Plan], planner: Planner, seconds: float, for_cpu: bool = True) -> None:
        self.length = round(seconds * planner.sample_rate)
        self.has_drums = [plan.has_drums for plan in plans]
        groups = [[plan] for plan in plans] if for_cpu else [plans]
        self.mixdowns = [pack(group, planner, self.length) for group in groups]
        counts = [len(plan.notes["onset"]) for plan in plans]
        labels = np.full((len(LABEL_COLUMNS), len(plans), max(1, *counts)), -1, np.float32)
        for item, (plan, count) in enumerate(zip(plans, counts)):
            labels[:, item, :count] = [plan.notes[name] for name in LABEL_COLUMNS]
        self.labels = torch.from_numpy(labels)
        self.parts = 1 + max([0, *(bus.part for plan in plans for bus in plan.buses)])
        strokes = [torch.from_numpy(plan.strokes.astype(np.float32)) for plan in plans]
        self.strokes = torch.nn.utils.rnn.pad_sequence(strokes, True, -1)

    def pin_memory(self) -> "PlannedBatch":
        """A `DataLoader` calls this. Copies from pinned memory do not hold up the host."""
        self.mixdowns = [mixdown.map(Tensor.pin_memory) for mixdown in self.mixdowns]
        self.labels = self.labels.pin_memory()
        return self
