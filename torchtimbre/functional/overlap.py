"""Where the harmonics of different sources meet."""

import torch
from torch import Tensor

from torchtimbre._checks import check_f0
from torchtimbre._numbers import check_positive, check_settings
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.harmonics import harmonic_peaks, total_level
from torchtimbre.functional.units import count_up, split_silence
from torchtimbre.kernels.blocking import by_frames
from torchtimbre.kernels.readings import closeness, nearest_harmonic

_FAR_HZ = 1e5


def rival_harmonics(f0: Tensor, harmonics: int) -> tuple[Tensor, Tensor]:
    """Distance in Hz to each other source's nearest harmonic, and that harmonic's number.

    Shapes: f0 `(..., sources, time)` -> twice `(..., time, rivals, sources, harmonics)`.
    """
    check_f0(f0)
    check_settings(harmonics=harmonics)
    f0, sounding = split_silence(f0.mT.contiguous())
    is_rival = sounding[..., None] & ~torch.eye(f0.shape[-1], dtype=torch.bool, device=f0.device)
    competes = is_rival & sounding[..., None, :]
    # Pairs that do not compete get a rival so high that nothing comes near it.
    rival = torch.where(competes, f0[..., :, None], 100 * _FAR_HZ)[..., None]
    harmonic = (f0[..., None] * count_up(harmonics, f0, start=1))[..., None, :, :]
    return nearest_harmonic(harmonic, rival)


@full_precision
def harmonic_overlap(f0: Tensor, *, harmonics: int = 50, tolerance_hz: float = 20.0, soft: bool = False) -> Tensor:
    """Whether a harmonic lies within `tolerance_hz` of another source's; if `soft`, a degree in [0, 1].

    Args:
        f0: `(..., sources, time)` in Hz; 0 or NaN where a source is silent.
        harmonics: how many of each source's harmonics count.
        tolerance_hz: the distance within which two harmonics count as shared.
        soft: give differentiable values from 0 to 1 in place of booleans.

    Returns:
        `(..., sources, harmonics, time)`.
    """
    check_positive("tolerance_hz", tolerance_hz)
    check_f0(f0)
    check_settings(harmonics=harmonics)

    def overlap(f0: Tensor) -> Tensor:
        distance, _ = rival_harmonics(f0, harmonics)
        nearest = (distance.amin(-3) if f0.shape[-2] else distance.sum(-3)).movedim(-3, -1)
        return closeness(nearest.clamp_max(_FAR_HZ), tolerance_hz) if soft else nearest < tolerance_hz

    return by_frames(overlap, f0.shape[-2] * harmonics, f0)


@full_precision
def overlap_reliability(
    magnitude: Tensor, f0: Tensor, *, sample_rate: float, harmonics: int = 50, tolerance_hz: float = 20.0
) -> Tensor:
    """Harmonic overlap energy ratios (Brenzikofer 2004): 1 for a free harmonic, 0 for an absent one.

    A shared harmonic gets its source's energy over the energy of all the sources that share it.

    Args:
        magnitude: `(..., freq, time)`, a one-sided magnitude spectrogram of even FFT size.
        f0: `(..., sources, time)` in Hz; 0 or NaN where a source is silent.
        sample_rate: of the audio, in Hz.
        harmonics: how many of each source's harmonics count.
        tolerance_hz: the distance within which two harmonics count as shared.

    Returns:
        `(..., sources, harmonics, time)`.
    """
    check_positive("tolerance_hz", tolerance_hz)
    peaks = harmonic_peaks(magnitude, f0, sample_rate=sample_rate, harmonics=harmonics)
    level = total_level(peaks.amps_db, peaks.mask, -2).squeeze(-2).mT
    rival_over_own = 10 ** ((level[..., :, None] - level[..., None, :]).clamp(-100, 100) / 10)
    shared = closeness(rival_harmonics(f0, harmonics)[0].clamp_max(_FAR_HZ), tolerance_hz)
    return peaks.mask / (1 + (shared * rival_over_own[..., None]).sum(-3)).movedim(-3, -1)
