"""The bounded term of a mixture, Σ weight·log Φ(slope·x + offset) over the features, in PyTorch.

`x` and `weight` are `(frames, features)`; `slope` and `offset` are `(features, gaussians)`.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

# erfc underflows in float32 not far beyond this, so its asymptote exp(-u²) / (u + 1/2u) takes over.
_TAIL = 8.5
_AT_TAIL = _TAIL + 0.5 / _TAIL
_TO_U = -math.sqrt(0.5)
KNOTS = 96
TABLE_REACH = 5.5


def _asymptote(u: Tensor) -> tuple[Tensor, Tensor]:
    """u where it lies in the tail, and the asymptote's denominator there."""
    far = u.clamp_min(_TAIL)
    return far, torch.addcdiv(far, u.new_full((), 0.5), far)


def _log_cdf(u: Tensor) -> Tensor:
    """log Φ(-√2·u), several times faster than `log_ndtr`."""
    if u.dtype == torch.float64:
        return torch.special.log_ndtr(u / _TO_U)
    far, denominator = _asymptote(u)
    value = u.clamp(-_TAIL, _TAIL).erfc_().div_(denominator).mul_(_AT_TAIL / 2).log_()
    return value.sub_(far.square_().sub_(_TAIL**2))


def _hazard_(u: Tensor) -> Tensor:
    """exp(-u²) / erfc(u), to which the derivative of `_log_cdf` is proportional. It overwrites `u`."""
    if u.dtype == torch.float64:
        return torch.special.erfcx(u).reciprocal_()
    far, denominator = _asymptote(u)
    u.clamp_(-_TAIL, _TAIL)
    bell = torch.addcmul(u.new_full((), -math.log(_AT_TAIL)), u, u, value=-1, out=far).exp_()
    return bell.div_(u.erfc_()).mul_(denominator)


def _by_feature(x: Tensor, weight: Tensor, slope: Tensor, offset: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
    """Each feature, its frames and their u. Skipping the frames of no weight would cost a GPU a sync."""
    every = torch.arange(len(x), device=x.device)
    for feature, (values, weights, scale, shift) in enumerate(zip(x.T, weight.T, slope * _TO_U, offset * _TO_U)):
        frames = weights.nonzero()[:, 0] if x.is_cpu else every
        yield feature, frames, torch.outer(values[frames], scale).add_(shift)


def bounded_sum(x: Tensor, weight: Tensor, slope: Tensor, offset: Tensor) -> Tensor:
    """`(frames, gaussians)`."""
    total = x.new_zeros(len(x), slope.shape[1])
    is_hard = x.is_cpu and bool((weight * weight == weight).all())
    for feature, frames, u in _by_feature(x, weight, slope, offset):
        total.index_add_(0, frames, _log_cdf(u) if is_hard else _log_cdf(u).mul_(weight[frames, feature, None]))
    return total


def bounded_sum_backward(
    x: Tensor, weight: Tensor, slope: Tensor, offset: Tensor, grad: Tensor, soft: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Gradients of the first four arguments. That of `weight` is only computed if it is `soft`."""
    grad_x, grad_weight, grad_slope, grad_offset = map(torch.zeros_like, (x, weight, slope, offset))
    factor = weight * math.sqrt(2 / math.pi)
    factors = torch.stack([factor * x, factor])
    for feature, frames, u in _by_feature(x, torch.ones_like(x) if soft else weight, slope, offset):
        incoming = grad.index_select(0, frames)
        if soft:
            grad_weight[frames, feature] = torch.linalg.vecdot(incoming, _log_cdf(u))
        incoming *= _hazard_(u)
        grad_x[frames, feature] = incoming @ slope[feature]
        grad_slope[feature], grad_offset[feature] = factors[:, frames, feature] @ incoming
    return grad_x.mul_(factor), grad_weight, grad_slope, grad_offset


class BoundedTable:
    """`bounded_sum` by quadratic interpolation in a table that spans every Gaussian of each feature."""

    def __init__(self, slope: Tensor, offset: Tensor) -> None:
        self.low = ((-TABLE_REACH - offset) / slope).amin(1)
        self.step = (((TABLE_REACH - offset) / slope).amax(1) - self.low) / (KNOTS - 1)
        knots = self.low + self.step * torch.arange(KNOTS, device=slope.device)[:, None]
        self.table = slope.new_empty(len(slope), KNOTS, slope.shape[1])
        for rows, knot in zip(self.table.unbind(1), knots):
            rows.copy_(_log_cdf(torch.addcmul(offset, slope, knot[:, None]).mul_(_TO_U)))

    def __call__(self, x: Tensor, weight: Tensor) -> Tensor:
        # Above the table the term is 0. Below it the term is all but a parabola, so extrapolation holds.
        position = ((x - self.low) / self.step).clamp_max(KNOTS - 1)
        middle = position.round().clamp(1, KNOTS - 2)
        t, row = position - middle, middle.long() + KNOTS * torch.arange(x.shape[1], device=x.device)
        if x.is_cpu:
            used = weight != 0
            t, row, weight, counts = t[used], row[used], weight[used], used.sum(1)
        else:
            counts = torch.full((len(x),), x.shape[1], device=x.device)
        shares = torch.stack([t * (t - 1) / 2, 1 - t * t, t * (t + 1) / 2], -1) * weight[..., None]
        rows = torch.stack([row - 1, row, row + 1], -1)
        return torch.nn.functional.embedding_bag(
            rows.flatten(),
            self.table.flatten(0, 1),
            3 * (counts.cumsum(0) - counts),
            mode="sum",
            per_sample_weights=shares.flatten(),
        )
