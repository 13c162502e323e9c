"""Built-in instruments, synthesised from measured harmonic profiles."""

import json
import math
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from torchtimbre.data.bank import NOTE_SECONDS, Sample
from torchtimbre.functional.units import from_db, midi_to_hz

PROFILES = Path(__file__).with_name("profiles.json")
# Two takes of every instrument, so that one can be held out.
_TAKES = {"builtin": 0, "builtin-validation": 1}


def _synthesize(profile: dict, pitch: int, sample_rate: int, generator: torch.Generator) -> Tensor:
    time = torch.arange(int(NOTE_SECONDS * sample_rate)) / sample_rate
    f0 = float(midi_to_hz(torch.tensor(pitch)))
    levels = torch.tensor(profile["levels_db"][: int(0.48 * sample_rate / f0)], dtype=torch.float32)
    levels += 2 * torch.randn(len(levels), generator=generator)
    number = torch.arange(1, len(levels) + 1)[:, None]
    vibrato_hz = 4.5 + 2 * float(torch.rand((), generator=generator))
    sway = profile["vibrato_cents"] / 1731 / (2 * math.pi * vibrato_hz) * torch.sin(2 * math.pi * vibrato_hz * time)
    phase = (f0 * (time + sway)) % 1 * number + torch.rand(number.shape, generator=generator)
    tone = from_db(levels) @ torch.sin(2 * math.pi * phase)
    breath = torch.randn(len(time), generator=generator) * tone.std() * 3e-3
    return (tone + breath) * (time / profile["attack_s"]).clamp_max(1) * from_db(-profile["decay_db_per_s"] * time)


def synthesize_instruments(sample_rate: int) -> Iterator[Sample]:
    """Each instrument over its range, every note from the nearest measured profile."""
    generator = torch.Generator().manual_seed(0)
    for instrument, profiles in json.loads(PROFILES.read_text())["instruments"].items():
        for collection, take in _TAKES.items():
            for pitch in range(profiles[0]["pitch"] + take, profiles[-1]["pitch"] + 1, 2):
                distances = [abs(profile["pitch"] - pitch) for profile in profiles]
                nearest = profiles[distances.index(min(distances))]
                yield Sample(_synthesize(nearest, pitch, sample_rate, generator), pitch, instrument, collection)
