"""The iterative harmonic sieve (Eggink and Brown 2003)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtimbre._checks import check_magnitude
from torchtimbre._numbers import check_settings
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.harmonics import strongest_peaks
from torchtimbre.functional.units import bin_width, count_up, from_db, to_db

_PEAKS = 64
_CANDIDATES_PER_OCTAVE = 48
_SLOT_WIDTH = 0.02  # of a harmonic's frequency
_RANGE_DB = 50.0
_OVER_NOISE_DB = 14.0
# What a matched peak still counts for, since another note may share it.
_LEFT_OVER = 0.1


class Sieved(NamedTuple):
    """f0 `(..., sources, time)` and its matched partials `(..., sources, harmonics, time)`, in Hz or 0."""

    f0: Tensor
    partials_hz: Tensor


def _slots(peaks_hz: Tensor, f0: Tensor, harmonics: int) -> tuple[Tensor, Tensor]:
    """The harmonic number nearest to each peak, and how well the peak fits that slot, from 0 to 1."""
    ratio = peaks_hz / f0
    number = ratio.detach().round().clamp(1, harmonics)
    return number, (1 - ((ratio - number) / (_SLOT_WIDTH * number).clamp_max(0.15)).square()).clamp_min(0)


@full_precision
def harmonic_sieve(
    magnitude: Tensor,
    *,
    sample_rate: float,
    sources: int = 6,
    fmin: float = 50.0,
    fmax: float = 2000.0,
    harmonics: int = 20,
    threshold: float = 0.3,
) -> Sieved:
    """Finds the F0 whose slots catch the most spectral peaks, takes those peaks out, and repeats.

    Sources come strongest first, and one under `threshold` times the first is silent. The rounds depend on
    each other, so this is a loop of `sources` steps.

    Paper: Eggink and Brown (2003).

    Args:
        magnitude: `(..., freq, time)`, a one-sided magnitude spectrogram of even FFT size.
        sample_rate: of the audio, in Hz.
        sources: the most F0s in a frame.
        fmin: the lowest F0, in Hz.
        fmax: the highest F0, in Hz.
        harmonics: how many of each source's harmonics count.
        threshold: a source under this share of the first one's strength is silent.

    Returns:
        `f0` `(..., sources, time)` and the matched `partials_hz` `(..., sources, harmonics, time)`.
    """
    check_magnitude(magnitude)
    check_settings(
        sample_rate=sample_rate, sources=sources, fmin=fmin, fmax=fmax, harmonics=harmonics, threshold=threshold
    )
    level = to_db(magnitude.mT)
    position, peak_db, is_peak = strongest_peaks(level, _PEAKS)
    peaks_hz, top = position * bin_width(level.shape[-1], sample_rate), peak_db.amax(-1, keepdim=True)
    floor = torch.maximum(top - _RANGE_DB, level.mean(-1, keepdim=True) + _OVER_NOISE_DB)
    strength = from_db((peak_db - top) / 2.5) * (is_peak & (peak_db > floor))
    steps = count_up(int(_CANDIDATES_PER_OCTAVE * math.log2(fmax / fmin)) + 1, level)
    candidates = fmin * torch.exp2(steps / _CANDIDATES_PER_OCTAVE)
    number, fit = _slots(peaks_hz.detach()[..., None, :], candidates[:, None], harmonics)
    # High slots count less, or else the octave below would catch as much.
    sieves = fit * number.pow(-0.7)
    numbers, saliences, found, partials = count_up(harmonics, level, start=1)[:, None], [], [], []
    for _ in range(sources):
        salience, best = (sieves @ strength.detach()[..., None]).max(-2)
        number, fit = _slots(peaks_hz, candidates[best], harmonics)
        caught = fit * strength
        f0 = (caught * peaks_hz / number).sum(-1, keepdim=True) / caught.sum(-1, keepdim=True).clamp_min(1e-9)
        number, fit = _slots(peaks_hz, f0.clamp_min(1), harmonics)
        in_slot = (number[..., None, :] == numbers) * (fit * strength)[..., None, :]
        partials.append((in_slot * peaks_hz[..., None, :]).sum(-1) / in_slot.sum(-1).clamp_min(1e-12))
        strength = torch.where(fit > 0, _LEFT_OVER * strength, strength)
        saliences.append(salience)
        found.append(f0)
    sounds = torch.cat(saliences, -1) > threshold * saliences[0]
    return Sieved((torch.cat(found, -1) * sounds).mT, (torch.stack(partials, -2) * sounds[..., None]).movedim(-3, -1))
