"""Seeded random numbers: tensors on any device, and draws on the host."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

Seed = int | Sequence[int]


def hash_seed(seed: Seed) -> int:
    """64 bits that depend on nothing but `seed`, such as (seed, rank, epoch, step)."""
    words = [*seed, len(seed)] if isinstance(seed, Sequence) else [seed, 1]
    return int(np.random.SeedSequence(words).generate_state(1, np.uint64)[0])


def weighted_index(rng: np.random.Generator, weights: np.ndarray) -> int:
    """An index drawn in proportion to `weights`. It is many times faster than `rng.choice`."""
    total = np.cumsum(weights + 1e-12)
    return int(total.searchsorted(rng.random() * total[-1]))


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


class TensorGenerator:
    """A stream of random tensors on `device`."""

    def __init__(self, seed: Seed, device: torch.device | str = "cpu") -> None:
        self.device = torch.device(device)
        self.seed = hash_seed(seed)
        # torch seeds its CPU generator with 32 bits, which long runs would exhaust; NumPy's takes all 64.
        self._host = np.random.default_rng(self.seed)
        on_host = self.device.type in ("cpu", "meta")
        self._generator = None if on_host else torch.Generator(self.device).manual_seed(self.seed)

    def uniform(self, low: float, high: float, *shape: int) -> Tensor:
        if self._generator is None:
            unit = torch.from_numpy(self._host.random(shape, np.float32)).to(self.device)
        else:
            unit = torch.rand(shape, generator=self._generator, device=self.device)
        return unit.mul_(high - low).add_(low)

    def spread(self, most: float, *shape: int) -> Tensor:
        return self.uniform(-most, most, *shape)

    def normal(self, *shape: int) -> Tensor:
        return self.spread(1 - 1e-6, *shape).erfinv_() * 2**0.5

    def bernoulli(self, probability: float, *shape: int) -> Tensor:
        return self.uniform(0, 1, *shape) < probability

    def below(self, count: int | Tensor, *shape: int) -> Tensor:
        """Integers from 0 to `count` - 1."""
        return (self.uniform(0, 1 - 1e-6, *shape) * count).long()
