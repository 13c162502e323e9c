"""Keeping decoded sound at the times where a player would have it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

Blocks = Iterator[tuple[np.ndarray, int]]
"""`(samples, channels)` blocks, each with its sample rate."""

_MOST_DAMAGE = 0.5  # of the sound; with more, the file is refused


def silence(seconds: float, channels: int, rate: int) -> Blocks:
    count = round(seconds * rate)
    for first in range(0, count, rate):
        yield np.zeros((min(rate, count - first), channels), np.float32), rate


@dataclass
class Timeline:
    """How much of a file's sound has been given out, and which stretches of it are silence in place of what is lost."""

    seconds: float = 0.0
    losses: list[tuple[float, float]] = field(default_factory=list)
    """The start and the length of each."""
    damaged_seconds: float = 0.0
    ends_in_damage: bool = False
    declared_seconds: float = 0.0
    """Of a file that ends cleanly, but before its header says."""

    def sound(self, samples: np.ndarray, rate: int) -> tuple[np.ndarray, int]:
        self.seconds += len(samples) / rate
        return samples, rate

    def wait(self, seconds: float, channels: int, rate: int) -> Blocks:
        """Silence that is meant, as before sound that starts after the picture."""
        return (self.sound(*block) for block in silence(seconds, channels, rate))

    def fill(self, seconds: float, channels: int, rate: int, is_damage: bool = True) -> Blocks:
        """Silence for what is damaged, or was never recorded."""
        self.losses.append((self.seconds, seconds))
        self.damaged_seconds += seconds if is_damage else 0
        return self.wait(seconds, channels, rate)

    def check(self, name: object) -> None:
        if self.damaged_seconds > _MOST_DAMAGE * self.seconds:
            raise ValueError(f"{name}: mostly damaged: {self.damaged_seconds:.1f} of {self.seconds:.1f} s are lost")

    def warning(self, name: object) -> str | None:
        if self.declared_seconds and not self.losses:
            return f"{name}: holds {self.seconds:.2f} s, though its header says {self.declared_seconds:.2f} s"
        if not self.losses:
            return None
        lost = sum(seconds for _, seconds in self.losses)
        places = f" in {len(self.losses)} places, the first" if len(self.losses) > 1 else ""
        first = self.losses[0][0]
        return f"{name}: {lost:.2f} s of sound are damaged or missing{places} at {first:.1f} s; silence stands in"
