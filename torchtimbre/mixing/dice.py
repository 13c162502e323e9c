"""Seeded random tensors on any device."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


class Dice:
    """A random stream that depends on nothing but its key, such as (seed, rank, epoch, step)."""

    def __init__(self, key: int | Sequence[int], device: torch.device | str = "cpu") -> None:
        self.device = torch.device(device)
        words = [*key, len(key)] if isinstance(key, Sequence) else [key, 1]
        self.seed = int(np.random.SeedSequence(words).generate_state(1, np.uint64)[0])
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

    def chance(self, probability: float, *shape: int) -> Tensor:
        return self.uniform(0, 1, *shape) < probability

    def below(self, count: int | Tensor, *shape: int) -> Tensor:
        """Integers from 0 to `count` - 1."""
        return (self.uniform(0, 1 - 1e-6, *shape) * count).long()
