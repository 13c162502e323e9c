"""From a note's frames to what holds for the whole note."""

from itertools import accumulate, pairwise

import torch
from torch import Tensor

from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.units import count_up
from torchtimbre.legacy.version1.frontend import HARMONICS, ORDER, PER_FRAME, PER_HARMONIC

_BANDS = 24
_OCTAVES = (0, 1, 2, 4, 8, 16, HARMONICS)  # edges of the groups of harmonics
_STAGES = (0, 1, 2, 3, 5, 9, 16, 10**6)  # edges, in frames from the onset
_LAGS = (1, 2, 3, 5)
_ATTACK_FRAMES = 3
_HIGHEST_PITCH = 118  # of a harmonic that the front end can see
_OVERLAP_PENALTY = 0.8
_NEVER_QUITE_SPOILED = 1.02  # so that a harmonic which is never free is still judged by something
_BAND_PITCHES = (40, _HIGHEST_PITCH)
_NOTE_PITCHES = (28, 100)
_PITCH_BUMPS = 8
_BEND_PER_SEMITONE = 5
_WIDEST_BEND = 4
# The other bare factors only bring each value near the size of the rest.
_SIZES = {
    "harmonics": 2 * HARMONICS + 2 * ORDER,
    "envelope": 2 * _BANDS + _PITCH_BUMPS,
    "noisiness": _BANDS,
    "shape": 3 * (len(_STAGES) - 1),
    "texture": 2 * HARMONICS + _BANDS + 8 * (len(_OCTAVES) - 1),
    "motion": 2 * (len(_STAGES) - 1) + len(_LAGS) + 6,
}
CHANNELS = sum(_SIZES.values())
ASPECTS = {name: slice(*edges) for name, edges in zip(_SIZES, pairwise([0, *accumulate(_SIZES.values())]))}


def _shares(weights: Tensor) -> Tensor:
    return weights / weights.sum(1, keepdim=True).clamp_min(1e-6)


def _bumps(value: Tensor, low: float, high: float, count: int) -> Tensor:
    """Triangular one-hot code of `value`, on a new last axis."""
    position = ((value - low) / (high - low)).clamp(0, 1) * (count - 1)
    return (1 - (position[..., None] - count_up(count, value)).abs() / 1.5).clamp_min(0)


def _between(number: Tensor, edges: tuple[int, ...]) -> Tensor:
    """Which span each of `(..., 1)` numbers lies in, one-hot."""
    return torch.cat([(number > low) & (number <= high) for low, high in pairwise(edges)], -1).to(number.dtype)


class _Note:
    """Averages over the frames in which notes sound, the loud ones counting most."""

    def __init__(self, mask: Tensor, loudness: Tensor) -> None:
        self.mask = mask
        self.age = mask.cumsum(1) * mask
        self.peak = torch.where(mask > 0, loudness, -1e3).amax(1, keepdim=True)
        self.weight = _shares(mask * (self.under_peak(loudness) / 20).exp())
        self.time = (self.age - self.mean(self.age)) / 8

    def under_peak(self, loudness: Tensor) -> Tensor:
        return ((loudness - self.peak) * self.mask).clamp(-50, 10)

    def mean(self, x: Tensor) -> Tensor:
        return self.weight.mT @ x

    def step(self, x: Tensor) -> Tensor:
        return (x - x.roll(1, 1)) * (self.age > 1)


def _motion(note: _Note, bend: Tensor, loudness: Tensor, quick: Tensor) -> list[Tensor]:
    """How much pitch and level move, and how regularly the pitch does."""
    glide = note.step(bend)
    tremor = note.step(quick).abs()
    steady = _shares(note.weight * (note.age > _ATTACK_FRAMES)).mT
    products = torch.cat([glide * glide.roll(lag, 1) * (note.age > lag) for lag in _LAGS], -1)
    return [
        note.mean(torch.cat([bend.abs(), glide.abs(), loudness * note.time / 5, tremor / 3], -1)),
        steady @ products / (steady @ glide.square() + 0.003),
        (steady @ torch.cat([2 * glide.abs(), tremor / 4], -1) + 0.01).log(),
    ]


@full_precision
def summarize(features: Tensor, sounding: Tensor) -> Tensor:
    """The front end's `(notes, time, channels)` and sounding `(notes, time)` -> `(notes, CHANNELS)`, by `ASPECTS`."""
    *per_harmonic, per_frame, cepstra = features.split(
        [HARMONICS] * len(PER_HARMONIC) + [len(PER_FRAME), 2 * ORDER], -1
    )
    level, prominence, overlap, _, _, transient = per_harmonic
    pitch, loudness, quick = per_frame.split(1, -1)
    note = _Note(sounding[..., None].to(features.dtype), loudness)
    _, mean_prominence, mean_overlap, *others = note.mean(features[..., : len(PER_HARMONIC) * HARMONICS]).split(
        HARMONICS, -1
    )
    mean_pitch = note.mean(pitch)
    quick = note.under_peak(quick)
    bend = ((pitch - mean_pitch) * note.mask * _BEND_PER_SEMITONE).clamp(-_WIDEST_BEND, _WIDEST_BEND)

    # A rival may come and go, so a harmonic is judged by the frames in which it is free.
    free = _shares((_NEVER_QUITE_SPOILED - overlap) * note.weight)  # (notes, time, harmonics)
    free_level = (free * level).sum(1, keepdim=True)  # (notes, 1, harmonics), as are the means below
    swing = level - free_level
    flutter = note.step(level)
    mean_flutter = 6 * (free * flutter.abs()).sum(1, keepdim=True)
    unsteadiness = 4 * (free * swing.abs()).sum(1, keepdim=True)
    growth = 4 * note.mean(swing * note.time)
    in_attack = 2 * _shares(note.mask * (note.age <= _ATTACK_FRAMES)).mT @ swing
    with_vibrato = 10 * note.mean(flutter * note.step(bend)).abs()
    others += [unsteadiness, growth, in_attack, with_vibrato, note.mean(transient.abs())]

    # Harmonics are pooled, by frequency and by number, with their reliabilities as weights.
    number = count_up(HARMONICS, features, start=1)
    place = mean_pitch + 12 * number.log2()  # each harmonic's pitch
    audible = place < _HIGHEST_PITCH
    reliability = audible * (1 - _OVERLAP_PENALTY * mean_overlap)

    def pooled(values: list[Tensor], groups: Tensor) -> Tensor:
        """`groups` is `(..., harmonics, groups)`, and the result `(notes, values, groups)`."""
        return torch.cat(values, 1) * reliability @ groups / (reliability @ groups + 0.1)

    bands = pooled(
        [free_level, torch.ones_like(place), mean_prominence, mean_flutter], _bumps(place[:, 0], *_BAND_PITCHES, _BANDS)
    )
    brightness = level[..., 3:10].mean(-1, keepdim=True) - level[..., :2].mean(-1, keepdim=True)
    tracks = [
        quick / 10,
        note.mask,
        brightness - note.mean(brightness),
        bend,
        prominence[..., :8].mean(-1, keepdim=True),
    ]
    stages = torch.cat(tracks, -1).mT @ _shares(_between(note.age, _STAGES))  # (notes, tracks, stages)
    aspects = {
        "harmonics": [free_level, mean_overlap, note.mean(cepstra)],
        "envelope": [bands[:, :2], _bumps(mean_pitch, *_NOTE_PITCHES, _PITCH_BUMPS)],
        "noisiness": [bands[:, 2]],
        "shape": [stages[:, :3]],
        "texture": [mean_prominence, mean_flutter, bands[:, 3], pooled(others, _between(number[:, None], _OCTAVES))],
        "motion": [stages[:, 3:], *_motion(note, bend, note.under_peak(loudness), quick)],
    }
    return torch.cat([part.flatten(1) for name in ASPECTS for part in aspects[name]], -1)
