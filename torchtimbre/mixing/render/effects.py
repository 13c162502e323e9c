"""Pools of rooms, filters and backdrops. They are made once, so that mixing only has to pick rows."""

import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchtimbre.functional.units import from_db, peak_normalize
from torchtimbre.mixing.generator import TensorGenerator
from torchtimbre.mixing.settings import MixerSettings

ROOM_SECONDS = 0.28
_EQ_TERMS = 12


def _octaves(size: int, sample_rate: int) -> Tensor:
    """Each FFT bin's octaves above 1 kHz."""
    return (torch.fft.rfftfreq(size, 1 / sample_rate).clamp_min(30) / 1000).log2()


def _smooth_curves(generator: TensorGenerator, count: int, octaves: Tensor) -> Tensor:
    """Random curves over log frequency, with a deviation near 1."""
    terms = torch.arange(1, _EQ_TERMS + 1)
    waves = torch.cos(terms[:, None] * math.pi * (octaves + 5.1) / 8.1)
    return (generator.normal(count, _EQ_TERMS) * 0.8 / terms.sqrt()) @ waves


def _room_responses(
    generator: TensorGenerator, count: int, size: int, taps: int, sample_rate: int, share: float
) -> Tensor:
    time = torch.arange(taps) / sample_rate
    tail = generator.normal(count, taps) * from_db(-60 * time / generator.uniform(0.15, 1.8, count, 1))
    tail *= (time > generator.uniform(0.001, 0.02, count, 1)) * (1 - (time / time[-1]) ** 4)
    early_reflections = 15 * generator.normal(count, taps) * generator.bernoulli(0.008, count, taps) * (time < 0.03)
    tail += early_reflections
    wet = from_db(generator.uniform(-18, 5, count, 1)) * generator.bernoulli(share, count, 1)
    damping = from_db(-generator.uniform(0, 3, count, 1) * _octaves(size, sample_rate).clamp_min(0))
    tail = torch.fft.rfft(torch.nn.functional.normalize(tail, dim=-1), size)
    return (1 + wet * damping * tail) / (1 + wet**2).sqrt()


def channel_pool(
    generator: TensorGenerator, count: int, size: int, taps: int, sample_rate: int, settings: MixerSettings
) -> Tensor:
    """Frequency responses of an equaliser and a room, `(count, size // 2 + 1)` complex."""
    equaliser = from_db(settings.eq_db * _smooth_curves(generator, count, _octaves(size, sample_rate)))
    return equaliser * _room_responses(generator, count, size, taps, sample_rate, settings.reverb)


def lowpass_pool(generator: TensorGenerator, count: int, size: int, sample_rate: int, share: float) -> Tensor:
    """Steep cuts from 3.4 kHz up, as low sample rates and codecs make them."""
    cutoff = generator.uniform(3400, 7500, count, 1)
    gain = torch.sigmoid((cutoff - torch.fft.rfftfreq(size, 1 / sample_rate)) / 60).clamp_min(1e-5)
    return torch.where(generator.bernoulli(share, count, 1), gain, 1)


def _coloured_noise(
    generator: TensorGenerator, count: int, samples: int, sample_rate: int, slopes: tuple[float, float]
) -> Tensor:
    octaves = _octaves(samples, sample_rate)
    colour = generator.uniform(*slopes, count, 1) * octaves + 4 * _smooth_curves(generator, count, octaves)
    noise = torch.fft.irfft(torch.fft.rfft(generator.normal(count, samples)) * from_db(colour), samples)
    return noise / noise.std(-1, keepdim=True)


def noise_pool(generator: TensorGenerator, count: int, samples: int, sample_rate: int) -> Tensor:
    """Steady noise from brown to white, at unit RMS."""
    return _coloured_noise(generator, count, samples, sample_rate, (-7, 1))


def drum_pool(generator: TensorGenerator, count: int, samples: int, sample_rate: int) -> Tensor:
    """Patterns of kick drum, snare and cymbal, at unit RMS."""
    time = torch.arange(samples) / sample_rate + generator.uniform(0, 1, count, 1)
    beat = generator.uniform(0.15, 0.35, count, 1)

    def strokes(every: int, delay: int, shortest: float, longest: float) -> tuple[Tensor, Tensor]:
        since = (time + delay * beat) % (every * beat)
        return since, (-since / generator.uniform(shortest, longest, count, 1)).clamp_min(-30).exp()

    def skin(since: Tensor, low: float, high: float) -> Tensor:
        glide = since + 0.025 * (1 - (-since / 0.03).clamp_min(-30).exp())
        return torch.sin(2 * math.pi * generator.uniform(low, high, count, 1) * glide)

    kick_time, kick = strokes(3, 0, 0.03, 0.12)
    snare_time, snare = strokes(4, 2, 0.03, 0.12)
    rattle = _coloured_noise(generator, count, samples, sample_rate, (-2, 2))
    sizzle = _coloured_noise(generator, count, samples, sample_rate, (3, 9))
    parts = [2 * kick * skin(kick_time, 40, 90), snare * (rattle + skin(snare_time, 140, 260))]
    parts.append(0.5 * strokes(1, 0, 0.02, 0.3)[1] * sizzle)
    drums = torch.stack([part * generator.uniform(0.1, 1, count, 1) for part in parts]).sum(0)
    return drums / drums.std(-1, keepdim=True).clamp_min(1e-6)


def made_strokes(rate: int) -> dict[Path, np.ndarray]:
    """Drum sounds for when there are no recorded ones."""
    strokes = peak_normalize(drum_pool(TensorGenerator(0), 12, rate // 6, rate)).numpy()
    return {Path(str(number)): stroke for number, stroke in enumerate(strokes)}
