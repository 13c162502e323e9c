"""Which parts of a spectrum belong to a source, and which parts the other sources spoil."""

import torch
from torch import Tensor

from torchtimbre._checks import check_broadcast, check_f0, check_shape
from torchtimbre._numbers import check_settings
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.spectra import SUBBANDS, subband_edges
from torchtimbre.functional.units import count_up, split_silence
from torchtimbre.kernels.blocking import by_frames

BROADENING = 0.025
_SOFTNESS_HZ = 5.0
_SOFTNESS_DB = 1.0
_FAR_HZ = 1e3


def _gap(f0: Tensor, low: Tensor, high: Tensor, harmonics: int, broadening: float) -> Tensor:
    """Hz from each `(bands, 1)` band to the nearest broadened harmonic, negative where they meet."""
    check_settings(harmonics=harmonics, broadening=broadening)
    f0, sounding = split_silence(f0[..., None])
    low, high = low.T, high.T  # bands last, which stays fast however few the frames are
    below = ((low + high) / 2 / f0).detach().floor()
    under, over = (number.clamp(1, harmonics) * f0 for number in (below, below + 1))
    gaps = (torch.maximum(low - hz * (1 + broadening), hz * (1 - broadening) - high) for hz in (under, over))
    return torch.where(sounding, torch.minimum(*gaps), _FAR_HZ).mT


def _unspoiled(gap: Tensor, soft: bool) -> Tensor:
    """For each source, where no other source's gap closes."""
    if soft:
        free = torch.nn.functional.logsigmoid(gap / _SOFTNESS_HZ)
        return (free.sum(-3, keepdim=True) - free).exp()
    spoils = (gap.mT < 0).to(gap.dtype)
    return (spoils.sum(-3, keepdim=True) == spoils).mT


@full_precision
def harmonic_mask(
    f0: Tensor,
    *,
    sample_rate: float,
    n_fft: int,
    harmonics: int = 50,
    broadening: float = BROADENING,
    soft: bool = False,
) -> Tensor:
    """The FFT bins that each source's own harmonics touch, when broadened by a share of their frequency.

    Args:
        f0: `(..., sources, time)` in Hz; 0 or NaN where a source is silent.
        sample_rate: of the audio, in Hz.
        n_fft: the spectrogram's FFT size.
        harmonics: how many of each source's harmonics count.
        broadening: how far a harmonic reaches to each side, as a share of its frequency.
        soft: give differentiable values from 0 to 1 in place of booleans.

    Returns:
        `(..., sources, n_fft // 2 + 1, time)`.
    """
    check_f0(f0)
    check_settings(sample_rate=sample_rate, n_fft=n_fft)
    width = sample_rate / n_fft
    low = (count_up(n_fft // 2 + 1, f0)[:, None] - 0.5) * width

    def mask(f0: Tensor) -> Tensor:
        gap = _gap(f0, low, low + width, harmonics, broadening)
        return torch.sigmoid(gap / -_SOFTNESS_HZ) if soft else gap < 0

    return by_frames(mask, len(low), f0)


@full_precision
def pitch_mask(f0: Tensor, *, harmonics: int = 50, broadening: float = BROADENING, soft: bool = False) -> Tensor:
    """The sub-bands that stay reliable for each source: those that no other source's harmonics touch.

    Paper: Eggink and Brown (2003).

    Args:
        f0: `(..., sources, time)` in Hz; 0 or NaN where a source is silent.
        harmonics: how many of each source's harmonics count.
        broadening: how far a harmonic reaches to each side, as a share of its frequency.
        soft: give differentiable values from 0 to 1 in place of booleans.

    Returns:
        `(..., sources, 120, time)`.
    """
    check_f0(f0)
    edges = subband_edges(f0)
    return by_frames(lambda f0: _unspoiled(_gap(f0, *edges, harmonics, broadening), soft), SUBBANDS, f0)


@full_precision
def partial_mask(partials_hz: Tensor, *, tolerance_hz: float = 20.0, soft: bool = False) -> Tensor:
    """A tighter `pitch_mask`, from the partials that were really found (0 or NaN for none).

    Paper: Eggink and Brown (2003).

    Args:
        partials_hz: `(..., sources, harmonics, time)`, as `harmonic_sieve` gives them.
        tolerance_hz: how far a partial reaches to each side.
        soft: give differentiable values from 0 to 1 in place of booleans.

    Returns:
        `(..., sources, 120, time)`.
    """
    check_shape("partials_hz", partials_hz, "sources", "harmonics", "time")
    check_settings(tolerance_hz=tolerance_hz)
    low, high = subband_edges(partials_hz)
    hz, found = split_silence(partials_hz[..., None, :])
    gap = torch.where(found, torch.maximum(low - hz, hz - high) - tolerance_hz, _FAR_HZ)
    return _unspoiled(gap.amin(-3), soft)


@full_precision
def a_priori_mask(clean_db: Tensor, mixture_db: Tensor, *, threshold_db: float = 3.0, soft: bool = False) -> Tensor:
    """Where the mixture lies within `threshold_db` of the clean source. Neither may be level-normalised.

    Paper: Eggink and Brown (2003).

    Args:
        clean_db: the levels of the source alone, in any shape.
        mixture_db: the levels of the mixture, in the same shape.
        threshold_db: the most by which the mixture may differ from the clean source.
        soft: give differentiable values from 0 to 1 in place of booleans.

    Returns:
        The mask, in the shape of the levels.
    """
    check_shape("clean_db", clean_db)
    check_shape("mixture_db", mixture_db)
    check_broadcast("mixture_db", mixture_db.shape, "clean_db", clean_db.shape)
    check_settings(threshold_db=threshold_db)
    margin = threshold_db - (mixture_db - clean_db).abs()
    return torch.sigmoid(margin / _SOFTNESS_DB) if soft else margin >= 0
