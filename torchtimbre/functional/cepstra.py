"""Cepstra of sparse spectral points and of whole spectra (Duan, Pardo and Daudet 2014)."""

import math
from functools import partial

import torch
from torch import Tensor

from torchtimbre._checks import check_broadcast, check_magnitude, check_settings, check_shape
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.units import count_up, to_db
from torchtimbre.kernels.solve import solve_positive_definite


def frequency_angle(freqs_hz: Tensor, sample_rate: float, mel: bool) -> Tensor:
    """0 at 0 Hz and π at the Nyquist frequency, on a linear or mel axis."""
    if mel:
        return torch.log1p(freqs_hz / 700) * (math.pi / math.log1p(sample_rate / 1400))
    return freqs_hz * (2 * math.pi / sample_rate)


def _cosines(angle: Tensor, order: int) -> Tensor:
    """`(..., points) -> (..., order, points)`."""
    return (count_up(order, angle)[:, None] * angle[..., None, :]).cos_()


def basis_scale(order: int, like: Tensor) -> Tensor:
    """1, √2, √2, …"""
    return (count_up(order, like).clamp_max(1) + 1).sqrt()


def _observed(freqs_hz: Tensor, amps_db: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Points and weights of one shape, with zeros in place of whatever is masked out."""
    check_shape("freqs_hz", freqs_hz, "points")
    check_shape("amps_db", amps_db, "points")
    check_broadcast("amps_db", amps_db.shape, "freqs_hz", freqs_hz.shape)
    freqs_hz, amps_db = torch.broadcast_tensors(freqs_hz.to(amps_db.dtype), amps_db)
    if mask is None:
        return freqs_hz, amps_db, torch.ones_like(amps_db)
    check_broadcast("mask", mask.shape, "amps_db", amps_db.shape)
    seen = mask > 0
    amps_db = torch.where(seen, amps_db, 0)
    return torch.where(seen, freqs_hz, 0), amps_db, mask.to(amps_db.dtype).expand_as(amps_db)


@full_precision
def uniform_discrete_cepstrum(
    freqs_hz: Tensor, amps_db: Tensor, mask: Tensor | None = None, *, sample_rate: float, order: int, mel: bool = False
) -> Tensor:
    """UDC, or MUDC if `mel`: c = Mᵀ W a, with W the boolean or soft `mask`.

    This is the bare equation, so the result changes with gain. Shapes: `(..., points) -> (..., order)`.
    """
    check_settings(sample_rate=sample_rate, order=order)
    freqs_hz, amps_db, weights = _observed(freqs_hz, amps_db, mask)
    cosines = _cosines(frequency_angle(freqs_hz, sample_rate, mel), order)
    return ((weights * amps_db)[..., None, :] @ cosines.mT).squeeze(-2) * basis_scale(order, amps_db)


def _least_norm(angle: Tensor, amps_db: Tensor, weights: Tensor, order: int) -> Tensor:
    root = torch.where(weights > 0, weights, 1).sqrt() * (weights > 0)
    design = _cosines(angle, order) * basis_scale(order, angle)[:, None] * root[..., None, :]
    # LAPACK's float32 SVD gives NaN for about one such matrix in 20,000.
    noise = torch.finfo(design.dtype).eps * max(design.shape[-2:])
    inverse = torch.linalg.pinv(design.double() if design.is_cpu else design, rtol=noise).to(design.dtype)
    return ((root * amps_db)[..., None, :] @ inverse).squeeze(-2)


def _regularized(angle: Tensor, amps_db: Tensor, weights: Tensor, order: int, regularization: float) -> Tensor:
    """2·cos(jθ)·cos(kθ) = cos((j - k)θ) + cos((j + k)θ), so 2·order - 1 sums give the whole Gram matrix."""
    sums = torch.stack([weights, 2 * weights * amps_db], -2) @ _cosines(angle, 2 * order - 1).mT
    moments, projection = sums.reshape(-1, 2, 2 * order - 1).permute(1, 2, 0).contiguous()
    k, scale = torch.arange(order, device=angle.device), basis_scale(order, angle)
    near, far = (moments.index_select(0, index.flatten()) for index in ((k[:, None] - k).abs(), k[:, None] + k))
    gram = (near + far).unflatten(0, (order, order))
    # R leaves c₀ free, so with no points at all something else has to pin it.
    gram.diagonal().add_(2 * regularization * (k / scale * (2 * math.pi)).square() + (moments[0, :, None] == 0))
    return solve_positive_definite(gram, projection[:order]).T.reshape(*sums.shape[:-2], order) / scale


@full_precision
def discrete_cepstrum(
    freqs_hz: Tensor,
    amps_db: Tensor,
    mask: Tensor | None = None,
    *,
    sample_rate: float,
    order: int,
    regularization: float = 0.0,
) -> Tensor:
    """DC, or RDC if `regularization` λ > 0: c = (Mᵀ W M + λ R)⁻¹ Mᵀ W a, with R = 4π² diag(k²).

    Where DC has too few points, the solution of least norm is returned.
    Shapes: `(..., points) -> (..., order)`.
    """
    check_settings(sample_rate=sample_rate, order=order, regularization=regularization)
    freqs_hz, amps_db, weights = _observed(freqs_hz, amps_db, mask)
    solve = partial(_regularized, regularization=regularization) if regularization else _least_norm
    return solve(frequency_angle(freqs_hz, sample_rate, mel=False), amps_db, weights, order)


@full_precision
def cepstral_envelope(cepstrum: Tensor, freqs_hz: Tensor, *, sample_rate: float, mel: bool = False) -> Tensor:
    """The curve c₀ + √2 Σ cₖ cos(2πkf) that a cepstrum stands for.

    It is in dB for DC, RDC and the ordinary cepstrum, and in dB up to a scale for the others.
    Shapes: cepstrum `(..., order)`, freqs_hz `(..., points)` -> `(..., points)`.
    """
    check_shape("cepstrum", cepstrum, "order")
    check_shape("freqs_hz", freqs_hz, "points")
    check_broadcast("freqs_hz's batch shape", freqs_hz.shape[:-1], "cepstrum's", cepstrum.shape[:-1])
    order = cepstrum.shape[-1]
    check_settings(sample_rate=sample_rate, order=order)
    cosines = _cosines(frequency_angle(freqs_hz.to(cepstrum.dtype), sample_rate, mel), order)
    return ((cepstrum * basis_scale(order, cepstrum))[..., None, :] @ cosines).squeeze(-2)


@full_precision
def ordinary_cepstrum(magnitude: Tensor, *, order: int) -> Tensor:
    """c = Mᵀ a / N over all N bins of the two-sided dB spectrum: `(..., freq, time) -> (..., order, time)`."""
    check_magnitude(magnitude)
    check_settings(order=order)
    top = magnitude.shape[-2] - 1
    bins = count_up(top + 1, magnitude)
    # The first and last bins have no mirror image.
    share = torch.where((bins == 0) | (bins == top), 0.5, torch.ones_like(bins)) / top
    basis = _cosines(bins * (math.pi / top), order) * basis_scale(order, bins)[:, None] * share
    return basis @ to_db(magnitude)
