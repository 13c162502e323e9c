"""The cepstrum of each source in a mixture, from the mixture's spectrum and the sources' F0s."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchtimbre._checks import broadcast_spectrum_and_f0, check_broadcast
from torchtimbre._numbers import check_settings
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.cepstra import discrete_cepstrum, uniform_discrete_cepstrum
from torchtimbre.functional.harmonics import QUARTER_TONE, normalize_levels, read_harmonics
from torchtimbre.functional.overlap import harmonic_overlap
from torchtimbre.functional.units import count_up, split_silence
from torchtimbre.kernels.blocking import in_blocks
from torchtimbre.kernels.cepstrum import fuse_udc
from torchtimbre.kernels.registry import dispatch_forward, is_transformed, prefers_numba, prefers_triton

REFERENCE_DB = 50.0
_HIGHEST_KERNEL_ORDER = 64  # beyond it, a block of Gram matrices outgrows the cache


def _inputs(
    magnitude: Tensor, f0: Tensor, weights: Tensor | None, harmonics: int, overlap_hz: float
) -> tuple[Tensor, Tensor, Tensor | None]:
    magnitude, f0 = broadcast_spectrum_and_f0(magnitude, f0)
    shape = *f0.shape[:-1], harmonics, f0.shape[-1]
    if weights is not None:
        check_broadcast("weights", weights.shape, "(..., sources, harmonics, time)", shape)
        if torch.broadcast_shapes(weights.shape, shape) != shape:
            raise ValueError(f"weights must expand to {shape}, got {tuple(weights.shape)}")
        weights = weights.to(f0.dtype).expand(shape)
    if overlap_hz:
        free = (~harmonic_overlap(f0, harmonics=harmonics, tolerance_hz=overlap_hz)).to(f0.dtype)
        weights = free if weights is None else weights * free
    return magnitude, f0, weights


def _cepstra(
    cepstrum: Callable[..., Tensor],
    magnitude: Tensor,
    f0: Tensor,
    weights: Tensor | None,
    sample_rate: float,
    harmonics: int,
    reference_db: float,
) -> Tensor:
    """`cepstrum` of each source's points. Their frequencies are the multiples of F0, so that gradients reach it."""

    def of_frames(spectrum: Tensor, f0: Tensor, weights: Tensor | None = None) -> Tensor:
        f0, sounding = split_silence(f0.contiguous()[..., None])
        _, amps_db, mask = read_harmonics(spectrum, f0, sounding, sample_rate, harmonics, QUARTER_TONE)
        weights = mask.to(f0.dtype) if weights is None else torch.where(mask, weights, 0)
        levels = normalize_levels(amps_db, weights, reference_db, -1)
        return cepstrum(f0 * count_up(harmonics, f0, start=1), levels, weights, sample_rate=sample_rate)

    frames = (tensor.movedim(-1, f0.ndim - 2) for tensor in (magnitude, f0, weights) if tensor is not None)
    return in_blocks(of_frames, *frames).movedim(-3, -1)


def source_udc(
    magnitude: Tensor,
    f0: Tensor,
    weights: Tensor | None,
    sample_rate: float,
    order: int,
    harmonics: int,
    reference_db: float,
    mel: bool,
) -> Tensor:
    """The reference of the fused kernel."""
    cepstrum = partial(uniform_discrete_cepstrum, order=order, mel=mel)
    return _cepstra(cepstrum, magnitude, f0, weights, sample_rate, harmonics, reference_db)


def source_dc(
    magnitude: Tensor,
    f0: Tensor,
    weights: Tensor | None,
    sample_rate: float,
    order: int,
    harmonics: int,
    reference_db: float,
    regularization: float,
) -> Tensor:
    cepstrum = partial(discrete_cepstrum, order=order, regularization=regularization)
    return _cepstra(cepstrum, magnitude, f0, weights, sample_rate, harmonics, reference_db)


_fused_udc = fuse_udc(source_udc)


@full_precision
def harmonic_udc(
    magnitude: Tensor,
    f0: Tensor,
    weights: Tensor | None = None,
    *,
    sample_rate: float,
    order: int,
    harmonics: int = 50,
    overlap_hz: float = 0.0,
    reference_db: float = REFERENCE_DB,
    mel: bool = False,
) -> Tensor:
    """The uniform discrete cepstrum of each source's harmonic peaks: UDC, or MUDC on a mel axis.

    Paper: Duan, Pardo and Daudet (2014).

    Args:
        magnitude: `(..., freq, time)`, a one-sided magnitude spectrogram of even FFT size.
        f0: `(..., sources, time)` in Hz; 0 or NaN where a source is silent.
        weights: `(..., sources, harmonics, time)`, boolean or from 0 to 1: how much each harmonic counts.
        sample_rate: of the audio, in Hz.
        order: how many coefficients to give, counting the zeroth.
        harmonics: how many of each source's harmonics count.
        overlap_hz: a harmonic this near to another source's is left out. 0 keeps all.
        reference_db: the level to which each source's harmonic energy is brought, so that gain does not matter.
        mel: whether the frequency axis is in mels, as a MUDC's is.

    Returns:
        `(..., sources, order, time)`; 0 for a silent source.

    Example:
        >>> magnitude = torch.rand(8, 1025, 87)  # (batch, freq, time)
        >>> f0 = torch.full((8, 4, 87), 220.0)  # (batch, sources, time)
        >>> tt.functional.harmonic_udc(magnitude, f0, sample_rate=44100, order=20).shape
        torch.Size([8, 4, 20, 87])
    """
    check_settings(sample_rate=sample_rate, order=order, harmonics=harmonics, reference_db=reference_db)
    magnitude, f0, weights = _inputs(magnitude, f0, weights, harmonics, overlap_hz)
    settings = float(sample_rate), order, harmonics, float(reference_db), mel
    if is_transformed() or not f0.numel() or not (prefers_triton(magnitude) or prefers_numba(magnitude)):
        return source_udc(magnitude, f0, weights, *settings)
    return _fused_udc(magnitude, f0, weights, *settings)


@full_precision
def harmonic_dc(
    magnitude: Tensor,
    f0: Tensor,
    weights: Tensor | None = None,
    *,
    sample_rate: float,
    order: int,
    harmonics: int = 50,
    overlap_hz: float = 0.0,
    reference_db: float = REFERENCE_DB,
    regularization: float = 0.0,
) -> Tensor:
    """The discrete cepstrum of each source's harmonic peaks: DC, or RDC if it is regularised.

    Paper: Duan, Pardo and Daudet (2014).

    Args:
        magnitude: `(..., freq, time)`, a one-sided magnitude spectrogram of even FFT size.
        f0: `(..., sources, time)` in Hz; 0 or NaN where a source is silent.
        weights: `(..., sources, harmonics, time)`, boolean or from 0 to 1: how much each harmonic counts.
        sample_rate: of the audio, in Hz.
        order: how many coefficients to give, counting the zeroth.
        harmonics: how many of each source's harmonics count.
        overlap_hz: a harmonic this near to another source's is left out. 0 keeps all.
        reference_db: the level to which each source's harmonic energy is brought, so that gain does not matter.
        regularization: λ, the penalty on a rough envelope.

    Returns:
        `(..., sources, order, time)`; 0 for a silent source.
    """
    check_settings(sample_rate=sample_rate, harmonics=harmonics, reference_db=reference_db)
    check_settings(order=order, regularization=regularization)
    arguments = *_inputs(magnitude, f0, weights, harmonics, overlap_hz), sample_rate, order, harmonics, reference_db
    if regularization and order <= _HIGHEST_KERNEL_ORDER:
        return dispatch_forward("cepstrum", source_dc, *arguments, regularization)
    return source_dc(*arguments, regularization)
