"""The `Stroke` type."""

import math
from dataclasses import dataclass

DRUM_KEYS = {"kick": 36, "snare": 38, "hihat": 42, "tom": 45, "cymbal": 49}
"""Each drum, and its key on General MIDI's channel 10."""
DRUMS = tuple(DRUM_KEYS)
KEYS_OF_DRUM = {
    "kick": (35, 36),
    "snare": (37, 38, 40),
    "hihat": (42, 44, 46),
    "tom": (41, 43, 45, 47, 48, 50),
    "cymbal": (49, 51, 52, 53, 55, 57, 59),
}


@dataclass(frozen=True)
class Stroke:
    """One stroke of a drummer.

    Args:
        time: in seconds.
        drum: kick, snare, hihat, tom or cymbal.
        velocity: as in MIDI, from 1 to 127.
    """

    time: float
    drum: str
    velocity: int = 80

    def __post_init__(self) -> None:
        if not 0 <= self.time < math.inf:
            raise ValueError(f"time must be at least 0 s, got {self.time}")
        if self.drum not in DRUMS:
            raise ValueError(f"drum must be one of {', '.join(DRUMS)}, got {self.drum!r:.40}")
        if not 1 <= self.velocity <= 127:
            raise ValueError(f"velocity must be from 1 to 127, got {self.velocity}")
