"""From nominal pitches to the F0 actually played."""

import torch
from torch import Tensor

from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.harmonics import harmonic_peaks, total_level
from torchtimbre.functional.overlap import harmonic_overlap
from torchtimbre.functional.units import count_up, from_db, split_silence

_HARMONICS = 8
_AGREEMENT = 0.008  # relative spread within which two harmonics tell of the same F0


@full_precision
def refine_f0(magnitude: Tensor, f0: Tensor, *, sample_rate: float, tolerance_cents: float = 65.0) -> Tensor:
    """Move each F0 to where its first harmonics agree that it is, frame by frame; silence stays 0.

    Strong harmonics that no other source shares count most, and one that disagrees with the rest is ignored.

    Args:
        magnitude: `(..., freq, time)`, a one-sided magnitude spectrogram of even FFT size.
        f0: `(..., sources, time)` in Hz; 0 or NaN where a source is silent.
        sample_rate: of the audio, in Hz.
        tolerance_cents: how far an F0 may move.

    Returns:
        f0 `(..., sources, time)` in Hz.
    """
    freqs_hz, amps_db, mask = harmonic_peaks(
        magnitude, f0, sample_rate=sample_rate, harmonics=_HARMONICS, tolerance_cents=tolerance_cents
    )
    freqs_hz, amps_db = freqs_hz.contiguous(), amps_db.contiguous()
    free = 1.05 - harmonic_overlap(f0, harmonics=_HARMONICS, soft=True)
    f0, sounding = split_silence(f0)
    number = count_up(_HARMONICS, f0, start=1)[:, None]
    error = torch.where(mask, freqs_hz / (number * f0[..., None, :]) - 1, 0)
    loudness = from_db(torch.where(mask, amps_db - total_level(amps_db, mask, -2), 0) / 2)
    weight = loudness * free * mask * number.sqrt()
    agreement = (1 + ((error[..., None, :] - error[..., None, :, :]) / _AGREEMENT).square()).reciprocal()
    weight = weight * (agreement * weight[..., None, :, :]).sum(-2).pow(3)
    shift = (weight * error).sum(-2) / weight.sum(-2).clamp_min(1e-20)
    limit = 2 ** (tolerance_cents / 1200) - 1
    return torch.where(sounding, f0 * (1 + shift.clamp(-limit, limit)), 0)
