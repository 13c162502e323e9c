"""Cepstra of sparse spectral points and of whole spectra (Duan, Pardo and Daudet 2014)."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchtimbre._checks import check_broadcast, check_magnitude, check_shape
from torchtimbre._numbers import check_settings
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.units import count_up, to_db
from torchtimbre.kernels.products import exact_matmul
from torchtimbre.kernels.readings import cosine_sums, cosines
from torchtimbre.kernels.solve import solve_positive_definite

# What DC adds to its diagonal, in rounding errors of it. Directions that the points tell less of are left at 0.
_RIDGE_EPSILONS = 1000


def frequency_angle(freqs_hz: Tensor, sample_rate: float, mel: bool) -> Tensor:
    """0 at 0 Hz and π at the Nyquist frequency, on a linear or mel axis."""
    if mel:
        return torch.log1p(freqs_hz / 700) * (math.pi / math.log1p(sample_rate / 1400))
    return freqs_hz * (2 * math.pi / sample_rate)


def basis_scale(order: int, like: Tensor) -> Tensor:
    """1, √2, √2, …"""
    return (count_up(order, like).clamp_max(1) + 1).sqrt()


def projected(angle: Tensor, weighted_db: Tensor, order: int, sums: Callable[..., Tensor] = cosine_sums) -> Tensor:
    """Mᵀ W a, from `(..., points)`. `sums` may be a kernel for `cosine_sums`."""
    return sums(angle, weighted_db, order) * basis_scale(order, weighted_db)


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

    This is the bare equation, so the result changes with gain.

    Paper: Duan, Pardo and Daudet (2014).

    Args:
        freqs_hz: `(..., points)`, the frequency of each point.
        amps_db: `(..., points)`, the level of each point.
        mask: `(..., points)`, boolean or from 0 to 1: how much each point counts. The default is all alike.
        sample_rate: of the audio, in Hz.
        order: how many coefficients to give, counting the zeroth.
        mel: whether the frequency axis is in mels, as a MUDC's is.

    Returns:
        `(..., order)`.
    """
    check_settings(sample_rate=sample_rate, order=order)
    freqs_hz, amps_db, weights = _observed(freqs_hz, amps_db, mask)
    return projected(frequency_angle(freqs_hz, sample_rate, mel), weights * amps_db, order)


def _least_norm(angle: Tensor, amps_db: Tensor, weights: Tensor, order: int) -> Tensor:
    """One solve of `order` equations each, in float64: the normal ones, or their dual where points are too few."""
    dtype = amps_db.dtype
    amps_db, weights = amps_db.to(angle.dtype), weights.to(angle.dtype)
    root = torch.where(weights > 0, weights, 1).sqrt() * (weights > 0)
    design = cosines(angle, order) * basis_scale(order, angle)[:, None] * root[..., None, :]  # (..., order, points)
    target, is_few = root * amps_db, ((weights > 0).sum(-1) < order)[..., None]
    # The observed points come first among `order` of them.
    padded, padded_target, padded_root = (torch.nn.functional.pad(x, (0, order)) for x in (design, target, root))
    chosen = padded_root.detach().topk(order).indices
    few = padded.gather(-1, chosen[..., None, :].expand(*chosen.shape, order))
    matrix = torch.where(is_few[..., None], few.mT @ few, design @ design.mT)
    vector = torch.where(is_few, padded_target.gather(-1, chosen), (design @ target[..., None]).squeeze(-1))
    total = weights.sum(-1)[..., None, None].detach()
    ridge = _RIDGE_EPSILONS * torch.finfo(angle.dtype).eps * order * total + (total <= 0)
    matrix = matrix + ridge * torch.eye(order, dtype=angle.dtype, device=angle.device)
    solution = solve_positive_definite(matrix.reshape(-1, order, order).permute(1, 2, 0), vector.reshape(-1, order).T)
    solution = solution.T.reshape(vector.shape)
    return torch.where(is_few, (few @ solution[..., None]).squeeze(-1), solution).to(dtype)


def _regularized(angle: Tensor, amps_db: Tensor, weights: Tensor, order: int, regularization: float) -> Tensor:
    """2·cos(jθ)·cos(kθ) = cos((j - k)θ) + cos((j + k)θ), so 2·order - 1 sums give the whole Gram matrix."""
    sums = exact_matmul(torch.stack([weights, 2 * weights * amps_db], -2), cosines(angle, 2 * order - 1).mT)
    moments, projection = sums.reshape(-1, 2, 2 * order - 1).permute(1, 2, 0).contiguous()
    k, scale = torch.arange(order, device=angle.device), basis_scale(order, angle)
    near, far = (moments.index_select(0, index.flatten()) for index in ((k[:, None] - k).abs(), k[:, None] + k))
    gram = (near + far).unflatten(0, (order, order))
    # R leaves c₀ free, so with no points at all something else has to pin it.
    ridge = 2 * regularization * (k / scale * (2 * math.pi)).square()[:, None] + (moments[0] == 0)
    gram = torch.addcmul(gram, (k[:, None] == k).to(gram.dtype)[..., None], ridge)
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

    Paper: Duan, Pardo and Daudet (2014).

    Args:
        freqs_hz: `(..., points)`, the frequency of each point.
        amps_db: `(..., points)`, the level of each point.
        mask: `(..., points)`, boolean or from 0 to 1: how much each point counts. The default is all alike.
        sample_rate: of the audio, in Hz.
        order: how many coefficients to give, counting the zeroth.
        regularization: λ, the penalty on a rough envelope.

    Returns:
        `(..., order)`.
    """
    check_settings(sample_rate=sample_rate, order=order, regularization=regularization)
    freqs_hz, amps_db, weights = _observed(freqs_hz, amps_db, mask)
    if regularization:
        return _regularized(frequency_angle(freqs_hz, sample_rate, mel=False), amps_db, weights, order, regularization)
    precise = freqs_hz if freqs_hz.is_mps else freqs_hz.double()  # Apple's GPUs have no float64
    return _least_norm(frequency_angle(precise, sample_rate, mel=False), amps_db, weights, order)


@full_precision
def cepstral_envelope(cepstrum: Tensor, freqs_hz: Tensor, *, sample_rate: float, mel: bool = False) -> Tensor:
    """The curve c₀ + √2 Σ cₖ cos(2πkf) that a cepstrum stands for.

    It is in dB for DC, RDC and the ordinary cepstrum, and in dB up to a scale for the others.

    Args:
        cepstrum: `(..., order)`.
        freqs_hz: `(..., points)`, where to read the curve.
        sample_rate: of the audio, in Hz.
        mel: whether the frequency axis is in mels, as a MUDC's is.

    Returns:
        `(..., points)`.
    """
    check_shape("cepstrum", cepstrum, "order")
    check_shape("freqs_hz", freqs_hz, "points")
    check_broadcast("freqs_hz's batch shape", freqs_hz.shape[:-1], "cepstrum's", cepstrum.shape[:-1])
    order = cepstrum.shape[-1]
    check_settings(sample_rate=sample_rate, order=order)
    waves = cosines(frequency_angle(freqs_hz.to(cepstrum.dtype), sample_rate, mel), order)
    return exact_matmul((cepstrum * basis_scale(order, cepstrum))[..., None, :], waves).squeeze(-2)


@full_precision
def ordinary_cepstrum(magnitude: Tensor, *, order: int) -> Tensor:
    """c = Mᵀ a / N over all N bins of the two-sided dB spectrum.

    Args:
        magnitude: `(..., freq, time)`, a one-sided magnitude spectrogram of even FFT size.
        order: how many coefficients to give, counting the zeroth.

    Returns:
        `(..., order, time)`.
    """
    check_magnitude(magnitude)
    check_settings(order=order)
    top = magnitude.shape[-2] - 1
    bins = count_up(top + 1, magnitude)
    # The first and last bins have no mirror image.
    share = torch.where((bins == 0) | (bins == top), 0.5, torch.ones_like(bins)) / top
    basis = cosines(bins * (math.pi / top), order) * basis_scale(order, bins)[:, None] * share
    return exact_matmul(basis, to_db(magnitude))
