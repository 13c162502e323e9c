"""The bounded term of a mixture, Σ weight·log Φ(slope·x + offset) over the features, in PyTorch.

`x` and `weight` are `(frames, features)`; `slope` and `offset` are `(features, gaussians)`.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

_CPU_BLOCK, _DEVICE_BLOCK = 2**17, 2**24
# erfc underflows in float32 not far beyond this, so a continued fraction takes over.
TAIL = 7.0
TAIL_FRACTION = TAIL + 0.5 / (TAIL + 1 / TAIL)
KNOTS = 96
TABLE_REACH = 5.5


def _pairs(weight: Tensor, gaussians: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Blocks of (frame, feature) indices. Skipping the zero weights would cost a GPU a sync."""
    if weight.is_cpu:
        frame, feature = weight.nonzero(as_tuple=True)
    else:
        flat = torch.arange(weight.numel(), device=weight.device)
        frame, feature = flat // weight.shape[1], flat % weight.shape[1]
    size = max((_CPU_BLOCK if weight.is_cpu else _DEVICE_BLOCK) // gaussians, 1)
    return zip(frame.split(size), feature.split(size)) if len(frame) else iter(())


def _erfc_parts(u: Tensor) -> tuple[Tensor, Tensor | None]:
    """`(p, e)` with erfc(u) = p·exp(-e). On a CPU, `e` is None if no value lies in the tail."""
    if u.is_cpu and u.max() <= TAIL:
        return u.clamp_min(-TAIL).erfc_(), None
    far = u.clamp_min(TAIL)
    fraction = far.reciprocal().add_(far).reciprocal_()
    fraction = torch.add(far, fraction, alpha=0.5, out=fraction)
    return u.clamp(-TAIL, TAIL).erfc_().div_(fraction).mul_(TAIL_FRACTION), far.square_().sub_(TAIL**2)


def _log_cdf(u: Tensor) -> Tensor:
    """log Φ(-√2·u), several times faster than `log_ndtr`."""
    if u.dtype == torch.float64:
        return torch.special.log_ndtr(u * -math.sqrt(2))
    factor, exponent = _erfc_parts(u)
    value = factor.mul_(0.5).log_()
    return value if exponent is None else value.sub_(exponent)


def _log_cdf_slope(u: Tensor) -> Tensor:
    """The derivative of `_log_cdf`."""
    if u.dtype == torch.float64:
        return -2 / math.sqrt(math.pi) / torch.special.erfcx(u)
    # In the tail exp(-u²) and exp(-e) cancel, all but a constant.
    density = u.clamp(-TAIL, TAIL).square_().neg_().exp_()
    return density.div_(_erfc_parts(u)[0]).mul_(-2 / math.sqrt(math.pi))


def _arguments(x: Tensor, weight: Tensor, slope: Tensor, offset: Tensor) -> Iterator[tuple[Tensor, ...]]:
    slope, offset = slope * -math.sqrt(0.5), offset * -math.sqrt(0.5)
    for frame, feature in _pairs(weight, slope.shape[1]):
        value = x[frame, feature][:, None]
        yield (frame, feature, value, slope.index_select(0, feature).mul_(value).add_(offset.index_select(0, feature)))


def bounded_sum(x: Tensor, weight: Tensor, slope: Tensor, offset: Tensor) -> Tensor:
    """`(frames, gaussians)`."""
    total = x.new_zeros(len(x), slope.shape[1])
    for frame, feature, _, u in _arguments(x, weight, slope, offset):
        total.index_add_(0, frame, _log_cdf(u).mul_(weight[frame, feature][:, None]))
    return total


def bounded_sum_backward(
    x: Tensor, weight: Tensor, slope: Tensor, offset: Tensor, grad: Tensor, soft: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Gradients of the first four arguments. That of `weight` is only computed if it is `soft`."""
    grad_x, grad_weight, grad_slope, grad_offset = map(torch.zeros_like, (x, weight, slope, offset))
    for frame, feature, value, u in _arguments(x, torch.ones_like(x) if soft else weight, slope, offset):
        incoming = grad.index_select(0, frame)
        if soft:
            grad_weight[frame, feature] = torch.linalg.vecdot(incoming, _log_cdf(u))
        grad_z = _log_cdf_slope(u).mul_(incoming).mul_(weight[frame, feature][:, None] * -math.sqrt(0.5))
        grad_x[frame, feature] = slope.index_select(0, feature).mul_(grad_z).sum(-1)
        grad_offset.index_add_(0, feature, grad_z)
        grad_slope.index_add_(0, feature, grad_z.mul_(value))
    return grad_x, grad_weight, grad_slope, grad_offset


class BoundedTable:
    """`bounded_sum` by quadratic interpolation in a table that spans every Gaussian of each feature."""

    def __init__(self, slope: Tensor, offset: Tensor) -> None:
        self.low = ((-TABLE_REACH - offset) / slope).amin(1)
        self.step = (((TABLE_REACH - offset) / slope).amax(1) - self.low) / (KNOTS - 1)
        knots = self.low + self.step * torch.arange(KNOTS, device=slope.device)[:, None]
        self.table = slope.new_empty(len(slope), KNOTS, slope.shape[1])
        for rows, knot in zip(self.table.unbind(1), knots):
            rows.copy_(_log_cdf(torch.addcmul(offset, slope, knot[:, None]).mul_(-math.sqrt(0.5))))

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
