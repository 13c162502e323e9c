"""Conversions between units, and the reading of F0 tensors."""

import math

import torch
from torch import Tensor

MAGNITUDE_FLOOR = 1e-12
_FAINTEST_PEAK = 1e-30
DB_PER_NEPER = 20 / math.log(10)


def midi_to_hz(pitch: Tensor) -> Tensor:
    """Frequency of a MIDI number, with A4 = 69 = 440 Hz.

    Args:
        pitch: MIDI numbers in any shape, which may be fractional.

    Returns:
        Hz in the same shape.
    """
    return 440 * torch.exp2((pitch - 69) / 12)


def hz_to_midi(freqs_hz: Tensor) -> Tensor:
    """Fractional MIDI number of a frequency.

    Args:
        freqs_hz: in any shape.

    Returns:
        MIDI numbers in the same shape.
    """
    return 69 + 12 * torch.log2(freqs_hz / 440)


def to_db(magnitude: Tensor) -> Tensor:
    return DB_PER_NEPER * magnitude.clamp_min(MAGNITUDE_FLOOR).log()


def from_db(level: Tensor) -> Tensor:
    return (level / DB_PER_NEPER).exp()


def bin_width(bins: int, sample_rate: float) -> float:
    """Hz between the bins of a one-sided spectrum of even FFT length."""
    return sample_rate / 2 / (bins - 1)


def split_silence(f0: Tensor) -> tuple[Tensor, Tensor]:
    """F0 with a harmless stand-in where it is 0 or NaN, and where it really sounds."""
    sounding = (f0 > 0) & (f0 < math.inf)
    return torch.where(sounding, f0, 440.0), sounding


def count_up(count: int, like: Tensor, start: int = 0) -> Tensor:
    """`count` consecutive numbers with the dtype and device of `like`."""
    return torch.arange(start, start + count, dtype=like.dtype, device=like.device)


def peak_of(audio: Tensor) -> Tensor:
    """Over the last axis, which is kept. It is never 0."""
    low, high = audio.detach().aminmax(dim=-1, keepdim=True)
    return torch.maximum(-low, high).clamp_min(max(_FAINTEST_PEAK, torch.finfo(audio.dtype).tiny))


def peak_normalize(audio: Tensor, in_place: bool = False) -> Tensor:
    """Each signal on the last axis with its peak at 1, so that gain cannot matter. Silence stays silent."""
    return audio.div_(peak_of(audio)) if in_place else audio / peak_of(audio)


def floored(magnitude: Tensor, floor: float) -> Tensor:
    """As if noise of that magnitude lay under the spectrum."""
    return (magnitude.square() + floor**2).sqrt() if floor else magnitude
