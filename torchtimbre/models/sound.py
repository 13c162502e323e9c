"""A note's patch, scaled as a network takes it."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.units import count_up
from torchtimbre.models.patches import HARMONICS, LEVEL_UNIT_DB, ORDER, PER_FRAME, PER_HARMONIC

CELLS = (*PER_HARMONIC, "course", "change")
CONTOURS = ("sounding", "envelope", "wobble", "share")
DITHER_RMS = 3e-5
"""Of the noise that fills digital silence, in training and in use."""


class Sound(NamedTuple):
    """What is heard of each note. The first axis is the notes, or the first two in a batch of recordings."""

    cells: Tensor
    """`(notes, frames, CELLS, harmonics)`."""
    contours: Tensor
    """`(notes, frames, CONTOURS)`: whether the note sounds, its envelope, its bend and its share of the mixture."""
    mudc: Tensor
    """`(notes, frames, ORDER)`."""
    pitches: Tensor
    """`(notes, harmonics)`, as MIDI numbers."""
    loudness: Tensor
    """`(notes,)`, in dB."""


def bumps(value: Tensor, span: tuple[float, float], count: int) -> Tensor:
    """A triangular one-hot code of `value`, on a new last axis."""
    position = ((value - span[0]) / (span[1] - span[0])).clamp(0, 1) * (count - 1)
    return (1 - (position[..., None] - count_up(count, value)).abs()).clamp_min(0)


@full_precision
def sound_of(patch: Tensor, numbers: Tensor) -> Sound:
    """From `(notes, len(FRAMES), CHANNELS)` patches, and the `numbers` of their harmonics."""
    cells, frames, mudc = patch.split([len(PER_HARMONIC) * len(HARMONICS), len(PER_FRAME), ORDER], -1)
    cells = cells.unflatten(-1, (len(PER_HARMONIC), len(HARMONICS)))
    exists, sounding, pitch, bend, loudness, share = frames.split(1, -1)  # each (notes, frames, 1)
    weight = sounding / sounding.sum(1, keepdim=True).clamp_min(1)
    peak = torch.where(sounding > 0, loudness, -200).amax(1, keepdim=True)

    envelope = (loudness - peak).clamp(-40, 15) / 10 + 0.5
    mean_bend = (weight * bend).sum(1, keepdim=True)
    wobble = (5 * (bend - mean_bend)).clamp(-4, 4)
    contours = torch.cat([sounding, envelope, wobble, share], -1) * exists

    # A patch has each level within its frame. Its course needs one scale, and its small changes a finer one.
    present = cells[:, :, PER_HARMONIC.index("present")]
    level = cells[:, :, PER_HARMONIC.index("level")]
    course = (level + (loudness - peak).clamp(-60, 15) / LEVEL_UNIT_DB) * present
    change = 0.7 * (10 * course.diff(dim=1) * present[:, 1:] * present[:, :-1]).asinh()
    change = nn.functional.pad(change, (0, 0, 1, 0))
    cells = torch.cat([cells, course[:, :, None], change[:, :, None]], 2)

    pitches = (weight * pitch).sum(1) + 12 * numbers.log2()
    return Sound(cells, contours, 2 * mudc, pitches, peak.flatten())
