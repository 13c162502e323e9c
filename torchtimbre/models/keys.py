"""The 88 keys on which the note finders lay out what they hear."""

import math

import torch
from torch import Tensor, nn

from torchtimbre.functional.units import bin_width, count_up, midi_to_hz
from torchtimbre.models.base import SAMPLE_RATE

LOWEST_PITCH = 21
PITCHES = 88
_SAME_PITCH = 0.55  # semitones
BINS_PER_SEMITONE = 3
GRID = torch.arange(19 * BINS_PER_SEMITONE, 119 * BINS_PER_SEMITONE, device="cpu") / BINS_PER_SEMITONE
"""The MIDI pitch of each bin of a log-frequency spectrogram."""


def log_filters(n_fft: int, semitones: float = 1 / BINS_PER_SEMITONE) -> Tensor:
    """`(len(GRID), bins)`: triangles that reach so far to each side, and never less than an FFT bin."""
    width = bin_width(n_fft // 2 + 1, SAMPLE_RATE)
    centres = midi_to_hz(GRID)[:, None]
    reach = (centres * (2 ** (semitones / 12) - 1)).clamp_min(width)
    return (1 - (torch.arange(n_fft // 2 + 1, device="cpu") * width - centres).abs() / reach).clamp_min(0)


def bins_at(ratios: tuple[float, ...], neighbours: tuple[int, ...]) -> Tensor:
    """`(ratios × neighbours, PITCHES)`: the bins at these multiples of each key, or `len(GRID)` past the ends."""
    keys = (torch.arange(PITCHES, device="cpu") + LOWEST_PITCH - int(GRID[0])) * BINS_PER_SEMITONE
    steps = [round(12 * BINS_PER_SEMITONE * math.log2(ratio)) + k for ratio in ratios for k in neighbours]
    bins = torch.tensor(steps, device="cpu")[:, None] + keys
    return torch.where((bins >= 0) & (bins < len(GRID)), bins, len(GRID))


def read_keys(maps: Tensor, threshold: float) -> tuple[Tensor, Tensor, Tensor]:
    """Pitch, strength and onset strength, each `(..., 88, time)`. Strength is 0 where a key is not heard.

    A pitch between two keys raises both, so of neighbours that tell of one pitch only the stronger stays.
    """
    sounds, starts, detuning = maps.unbind(-3)[:3]
    pitch = count_up(PITCHES, maps, start=LOWEST_PITCH)[:, None] + detuning.clamp(-0.7, 0.7)
    same = pitch.diff(dim=-2) < _SAME_PITCH
    rises = sounds.diff(dim=-2) > 0
    beaten = nn.functional.pad(same & rises, (0, 0, 0, 1)) | nn.functional.pad(same & ~rises, (0, 0, 1, 0))
    strength = sounds.sigmoid()
    return pitch, strength * ((strength > threshold) & ~beaten), starts.sigmoid()
