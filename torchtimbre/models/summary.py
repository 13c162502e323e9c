"""From a note's frames to what holds for the whole note."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.units import count_up
from torchtimbre.models.frontend import HARMONICS, ORDER, PER_FRAME, PER_HARMONIC

BANDS = 24
STATISTICS = 12
_TRACKED = 8
TRACK_CHANNELS = 4 * _TRACKED + 9
NOTE_CHANNELS = 4 * HARMONICS + 4 * BANDS + 2 * ORDER + 12
_ATTACK_FRAMES = 3


class NoteSummary(NamedTuple):
    whole: Tensor  # (notes, NOTE_CHANNELS)
    statistics: Tensor  # (notes, HARMONICS, STATISTICS)
    bands: Tensor  # (notes, HARMONICS, BANDS): where each harmonic lies
    reliability: Tensor  # (notes, HARMONICS)
    tracks: Tensor  # (notes, time, TRACK_CHANNELS)


def _shares(weights: Tensor, dim: int = 1) -> Tensor:
    return weights / weights.sum(dim, keepdim=True).clamp_min(1e-6)


def _bumps(value: Tensor, low: float, high: float, count: int) -> Tensor:
    """Triangular one-hot code of `value`, on a new last axis."""
    position = ((value - low) / (high - low)).clamp(0, 1) * (count - 1)
    return (1 - (position[..., None] - count_up(count, value)).abs() / 1.5).clamp_min(0)


def _step(x: Tensor, both_sound: Tensor) -> Tensor:
    """The change since the frame before, 0 at a note's first frame."""
    return (x - x.roll(1, 1)) * both_sound


@full_precision
def summarize(features: Tensor, sounding: Tensor) -> NoteSummary:
    """features `(notes, time, channels)` of the front end, and sounding `(notes, time)`."""
    mask = sounding[..., None].to(features.dtype)
    *per_harmonic, per_frame, cepstra = features.split(
        [HARMONICS] * len(PER_HARMONIC) + [len(PER_FRAME), 2 * ORDER], -1
    )
    level, prominence, overlap, _, _, transient = per_harmonic
    pitch, loudness, quick = per_frame.split(1, -1)
    age = mask.cumsum(1)
    both_sound = mask * (age > 1)
    peak = torch.where(mask > 0, loudness, -1e3).amax(1, keepdim=True)
    loudness, quick = (((x - peak) * mask).clamp(-50, 10) for x in (loudness, quick))
    weight = _shares(mask * (loudness / 20).exp())

    def mean(x: Tensor, weight: Tensor = weight) -> Tensor:
        return weight.mT @ x

    mean_pitch, means = mean(pitch), mean(features[..., : len(PER_HARMONIC) * HARMONICS]).split(HARMONICS, -1)
    bend = ((pitch - mean_pitch) * mask * 5).clamp(-4, 4)
    # A rival may come and go, so a harmonic's level is also taken from the frames in which it is free.
    free = _shares((1.02 - overlap) * weight)
    free_level = (free * level).sum(1, keepdim=True)
    swing, flutter = level - free_level, _step(level, both_sound)
    time = (age - mean(age)) / 8
    statistics = [
        *means[1:],
        free_level,
        4 * (free * swing.abs()).sum(1, keepdim=True),
        6 * (free * flutter.abs()).sum(1, keepdim=True),
        4 * mean(swing, weight * time),
        2 * mean(swing, _shares(mask * (age <= _ATTACK_FRAMES))),
        10 * mean(flutter, weight * _step(bend, both_sound)).abs(),
        mean(transient.abs()),
    ]
    place = mean_pitch + 12 * count_up(HARMONICS, features, start=1).log2()
    present = (place < 118).to(features.dtype)
    reliability = present * (1 - 0.8 * means[2])
    bands = _bumps(place.squeeze(1), 40, 118, BANDS)
    by_band = torch.cat([free_level, means[1], statistics[7], torch.ones_like(place)], 1) * reliability @ bands
    envelope = by_band / (by_band[:, -1:] + 0.1)
    register = (mean_pitch - 60) / 15
    motion = [bend.abs(), _step(bend, both_sound).abs(), loudness * time / 5, _step(quick, both_sound).abs() / 3]
    whole = [free_level, means[1], means[2], statistics[7], envelope, mean(cepstra), mean(torch.cat(motion, -1))]
    whole.append(_bumps(mean_pitch.squeeze(1), 28, 100, 8))
    tracks = [x[..., :_TRACKED] for x in (level, 3 * flutter, overlap, transient)]
    tracks += [bend, 2 * _step(bend, both_sound), loudness / 10, quick / 10, _step(quick, both_sound) / 4]
    tracks += [register.expand_as(bend), 1 / age.clamp_min(1)]
    tracks += [x[..., _TRACKED : 2 * _TRACKED].mean(-1, keepdim=True) for x in (swing * 3, prominence)]
    return NoteSummary(
        torch.cat([x.flatten(1) for x in whole], -1),
        torch.cat(statistics, 1).mT,
        bands,
        reliability.squeeze(1),
        torch.cat(tracks, -1),
    )
