"""The cepstrally enhanced autocorrelation function (Brenzikofer 2004)."""

import math

import torch
from torch import Tensor

from torchtimbre._checks import check_magnitude
from torchtimbre._numbers import check_settings
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.harmonics import parabola, strongest_peaks, vertex
from torchtimbre.functional.spectra import irfft, rfft
from torchtimbre.functional.units import bin_width, count_up, from_db, to_db

_CEPSTRAL_PEAKS = 16
_RANGE_DB = 60.0
_REFINEMENT = 16
_REFINING_HARMONICS = 6
# A cepstral peak must stand this many deviations above the frame's own cepstrum.
_SIGNIFICANCE = 2.0
_PITCHED_DB = 16.0  # further above its envelope than noise reaches


def _enhancement(cepstrum: Tensor, lags_hz: Tensor, sample_rate: float, fmin: float, fmax: float) -> Tensor:
    """A raised cosine at the frequency of each cepstral peak."""
    shortest = max(int(sample_rate / fmax) - 1, 1)
    cepstrum = cepstrum[..., shortest : max(min(int(sample_rate / fmin) + 2, cepstrum.shape[-1] // 2), shortest + 3)]
    period, height, exists = strongest_peaks(cepstrum, _CEPSTRAL_PEAKS)
    deviation = cepstrum.square().mean(-1, keepdim=True).sqrt()
    height = height * (exists & (height > _SIGNIFICANCE * deviation))
    peaks_hz = (sample_rate / (period + shortest))[..., None]
    distance = ((lags_hz - peaks_hz) / (0.02 * peaks_hz + 2 * lags_hz[1])).clamp(-1, 1)
    return (height[..., None, :] @ (1 + torch.cos(math.pi * distance))).squeeze(-2) / 2


def _refine(magnitude: Tensor, lag: Tensor) -> tuple[Tensor, Tensor]:
    """The F0 in bins, to a 16th of one, whose harmonics hold the most of the spectrum; and how much that is."""
    grid = lag[..., None].round() + count_up(2 * _REFINEMENT + 1, lag, start=-_REFINEMENT) / _REFINEMENT
    position = (grid[..., None] * count_up(_REFINING_HARMONICS, lag, start=1)).flatten(-3)
    middle = position.nan_to_num(0).round().clamp(1, magnitude.shape[-1] - 2)
    left, centre, right = (magnitude[..., k:].gather(-1, middle.long() - 1) for k in range(3))
    (slope, curvature), offset = parabola(left, centre, right), position - middle
    height = (centre + offset * (slope - 0.5 * curvature * offset)) * (offset.abs() <= 1)
    total = height.unflatten(-1, (*grid.shape[-2:], _REFINING_HARMONICS)).sum(-1)
    best = total[..., 1:-1].argmax(-1, keepdim=True)
    left, centre, right = (total[..., k:].gather(-1, best) for k in range(3))
    return (grid.gather(-1, best + 1) + vertex(*parabola(left, centre, right)) / _REFINEMENT)[..., 0], centre[..., 0]


@full_precision
def ceacf(
    magnitude: Tensor,
    *,
    sample_rate: float,
    sources: int = 6,
    fmin: float = 100.0,
    fmax: float = 1000.0,
    threshold: float = 0.15,
) -> Tensor:
    """F0s where the whitened spectrum's autocorrelation and the cepstrum both peak.

    The first has false peaks at multiples of F0, the second at its fractions. The `threshold` is a share of
    each frame's highest peak. Sources come loudest first, so source 0 is the predominant F0.

    Paper: Brenzikofer (2004).

    Args:
        magnitude: `(..., freq, time)`, a one-sided magnitude spectrogram of even FFT size.
        sample_rate: of the audio, in Hz.
        sources: the most F0s in a frame.
        fmin: the lowest F0, in Hz.
        fmax: the highest F0, in Hz.
        threshold: the share of each frame's highest peak that an F0 must reach.

    Returns:
        f0 `(..., sources, time)` in Hz, 0 where there is none.
    """
    check_magnitude(magnitude)
    check_settings(sample_rate=sample_rate, sources=sources, fmin=fmin, fmax=fmax, threshold=threshold)
    bins, level = magnitude.shape[-2], to_db(magnitude.mT)
    width, size = bin_width(bins, sample_rate), 2 * (bins - 1)
    level = (level - level.amax(-1, keepdim=True)).clamp_min(-_RANGE_DB)
    with torch.no_grad():
        cepstrum = irfft(torch.complex(level, torch.zeros_like(level)), size)
        quefrency = size / 2 - (count_up(size, level) - size / 2).abs()
        envelope = rfft(cepstrum * (quefrency < sample_rate / fmax / 2), size).real
        whitened = (level - envelope).clamp_min(0)
        transform = rfft(whitened - whitened.mean(-1, keepdim=True), 2 * size)
        lags_hz = count_up(min(int(fmax / width) + 3, bins), level) * width
        correlation = irfft(transform * transform.conj(), 2 * size)[..., : len(lags_hz)].clamp_min(0)
        product = correlation * _enhancement(cepstrum, lags_hz, sample_rate, fmin, fmax)
        lag, height, exists = strongest_peaks(product, sources)
        sounds = exists & (height > threshold * height[..., :1]) & (whitened.amax(-1, keepdim=True) > _PITCHED_DB)
    f0, loudness = _refine(from_db(level), lag)
    order = (loudness * sounds).argsort(dim=-1, descending=True)
    return (f0 * width * sounds).gather(-1, order).mT
