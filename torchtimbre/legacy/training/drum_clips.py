"""Clips that teach the drum detector what drums are not.

In the usual passages nearly every band has a drummer, so a plucked bass or a muted guitar would pass for one. Here
a band plays as often without drums as with them, and a member alone mostly without.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchtimbre.functional.units import peak_normalize
from torchtimbre.legacy.two_encoders.drums import CLIP_SAMPLES, DrumDetector
from torchtimbre.mixing.generator import Seed, hash_seed
from torchtimbre.mixing.passages import PassageMixer
from torchtimbre.mixing.plan.arrangement import Plan
from torchtimbre.mixing.plan.planner import Planner
from torchtimbre.mixing.render.mixdown import PlannedBatch
from torchtimbre.mixing.settings import PassageSettings
from torchtimbre.models.base import SAMPLE_RATE

# Shares of the clips.
_ALONE = 0.6
_DRUMS_WITH_A_BAND = 0.5
_DRUMS_WITH_ONE = 0.2


def _plan(rng: np.random.Generator, planner: Planner, settings: PassageSettings) -> Plan:
    sketch, style = planner.band_music(rng, settings)
    drums = _DRUMS_WITH_A_BAND
    if sketch.lines and rng.random() < _ALONE:
        sketch = sketch._replace(lines=[sketch.lines[rng.integers(len(sketch.lines))]])
        drums = _DRUMS_WITH_ONE
    return planner.play_band(rng, settings, sketch, style._replace(drums=drums))


@torch.no_grad()
def render_drum_clips(mixer: PassageMixer, count: int, seed: Seed) -> tuple[Tensor, Tensor]:
    """The detector's levels for `count` clips, and whether drums play in each. Both are on the CPU."""
    rng = np.random.default_rng(hash_seed(seed))
    settings = replace(mixer.settings, seconds=CLIP_SAMPLES / SAMPLE_RATE)
    plans = [_plan(rng, mixer.planner, settings) for _ in range(count)]
    batch = PlannedBatch(plans, mixer.planner, settings.seconds, for_cpu=mixer.audio.is_cpu)
    audio = mixer.render_planned(batch).audio
    levels = DrumDetector().levels(peak_normalize(audio).cpu())
    return levels.half(), torch.tensor(batch.has_drums)
