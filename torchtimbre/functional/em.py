"""Fitting one diagonal mixture by k-means and EM, on complete or incomplete data."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtimbre.functional._precision import full_precision
from torchtimbre.kernels.mixture import (
    FINEST_SPREAD,
    central_point,
    design_statistics,
    fold_constants,
    gaussian_terms,
    is_hard,
)
from torchtimbre.kernels.products import exact_matmul
from torchtimbre.kernels.registry import dispatch

# Of each feature's overall variance. It also keeps the matmul form of the likelihood accurate in float32.
VARIANCE_FLOOR = 1e-3
# Values further beyond these quantiles than so many times their span do not widen the floor.
_OUTLYING, _FENCE = 0.05, 1.5
_STARVED = 0.02  # of a fair share of the frames
_KMEANS_STEPS = 10
_KMEANS_POINTS_PER_COMPONENT = 200
# A component keeps its parameters for features of which it has seen much less than this many frames.
_INERTIA = 1e-4


class Mixture(NamedTuple):
    """log_weights `(K,)`, means and variances `(K, D)`."""

    log_weights: Tensor
    means: Tensor
    variances: Tensor


def _moments(x: Tensor, reliable: Tensor | None) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The data less its mean and 0 where missing, its mask, and each feature's mean and variance, outliers aside."""
    mask = torch.ones_like(x) if reliable is None else reliable.to(x.dtype)
    seen, count = torch.where(mask > 0, x, torch.nan), mask.sum(0).clamp_min(1e-6)
    low = seen.nanquantile(_OUTLYING, 0, interpolation="higher")
    high = seen.nanquantile(1 - _OUTLYING, 0, interpolation="lower")
    reach = _FENCE * (high - low).abs()
    fenced = torch.where(mask > 0, x.clamp(torch.minimum(low, high) - reach, torch.maximum(low, high) + reach), 0)
    mean = (fenced * mask).sum(0) / count
    return torch.where(mask > 0, x - mean, 0), mask, mean, ((fenced - mean).square() * mask).sum(0) / count


def _scorable(mixture: Mixture, floor: Tensor) -> Mixture:
    """With no variance under the floor, nor too small to score so far from the centre."""
    mixture = mixture._replace(variances=mixture.variances.maximum(floor))
    finest = (FINEST_SPREAD * (mixture.means - central_point(*mixture))).square()
    return mixture._replace(variances=mixture.variances.maximum(finest))


def variance_floor(variance: Tensor, mean: Tensor) -> Tensor:
    """A share of each feature's variance; constant features borrow theirs from the rest."""
    borrowed = torch.where(variance.mean() > 0, variance.mean(), 1)
    return VARIANCE_FLOOR * torch.where(variance > 1e-10 * mean.square(), variance, borrowed)


@full_precision
@torch.no_grad()
def kmeans_mixture(x: Tensor, reliable: Tensor | None, components: int, seed: int) -> tuple[Mixture, Tensor]:
    """A mixture to start EM from, and the variance floor: k-means++ and Lloyd's steps on a sample of `x`."""
    generator = torch.Generator().manual_seed(seed)
    rows = torch.randperm(len(x), generator=generator)[: _KMEANS_POINTS_PER_COMPONENT * components].to(x.device)
    x, mask, mean, variance = _moments(x[rows], None if reliable is None else reliable[rows])
    floor, weighted = variance_floor(variance, mean), x * mask
    norms = (weighted * x).sum(-1, keepdim=True)

    def distances(centres: Tensor) -> Tensor:
        return (norms - 2 * exact_matmul(weighted, centres.T) + exact_matmul(mask, centres.square().T)).clamp_min(0)

    centres, nearest = x[:1].repeat(components, 1), distances(x[:1])[:, 0]
    for component, draw in enumerate(torch.rand(components - 1, generator=generator).tolist(), 1):
        total = nearest.cumsum(0)
        centres[component] = x[torch.searchsorted(total, draw * total[-1]).clamp_max(len(x) - 1)]
        nearest = torch.minimum(nearest, distances(centres[component : component + 1])[:, 0])
    for _ in range(_KMEANS_STEPS):
        member = torch.nn.functional.one_hot(distances(centres).argmin(-1), components).to(x.dtype).T
        count = member @ mask
        centres = torch.where(count > 0, member @ weighted / count.clamp_min(1e-12), centres)
    # One frame's worth of the overall variance keeps lonely components from starting as spikes.
    spread = (member @ ((x - member.T @ centres).square() * mask) + variance) / (count + 1)
    sizes = member.sum(-1) + _INERTIA
    return _scorable(Mixture((sizes / sizes.sum()).log(), centres + mean, spread), floor), floor


@full_precision
@torch.no_grad()
def expectation(x: Tensor, reliable: Tensor | None, mixture: Mixture) -> Tensor:
    """Statistics of `(frames, D)` data, which add up over chunks and processes: `(3·D + 2, K)` float64.

    The rows are the responsibility-weighted sums of m·x², m·x and m, with x measured from the mixture's
    centre, then the responsibilities, and last the log-likelihood in the first column.
    """
    centre, weights, _, _ = gaussian_terms(*mixture)
    inputs = x, reliable, mixture.log_weights, fold_constants(weights) if reliable is None else weights, centre
    statistics = dispatch("mixture", design_statistics, *inputs) if is_hard(reliable) else design_statistics(*inputs)
    if reliable is None:  # the mask is all ones, so its sums are the responsibilities
        return torch.cat([statistics[:-3], statistics[-2].expand(x.shape[1], -1), statistics[-2:]])
    return statistics


@torch.no_grad()
def maximization(statistics: Tensor, mixture: Mixture, floor: Tensor) -> Mixture:
    """The next mixture, from the summed statistics that `expectation` gave for this one."""
    centre = central_point(*mixture)
    squares, sums, counts = statistics[:-2].T.chunk(3, -1)
    old, counts = (mixture.means - centre).to(sums.dtype), counts + _INERTIA
    means = (sums + _INERTIA * old) / counts
    variances = (squares + _INERTIA * (mixture.variances + old.square())) / counts - means.square()
    sizes = statistics[-2] + _INERTIA * mixture.log_weights.exp() + 1e-12
    updated = (sizes / sizes.sum()).log(), means + centre, variances
    return _scorable(Mixture(*(tensor.to(centre.dtype) for tensor in updated)), floor)


@torch.no_grad()
def first_maximization(statistics: Tensor, mixture: Mixture) -> tuple[Mixture, Tensor]:
    """The same for a mixture that has never seen data, and its variance floor.

    Its random components may lie anywhere, so those that got no frames are spread over the data afresh.
    """
    centre = central_point(*mixture)
    squares, sums, counts = statistics[:-2].sum(-1).chunk(3)
    mean = sums / counts.clamp_min(_INERTIA)
    variance = (squares / counts.clamp_min(_INERTIA) - mean.square()).clamp_min(0).to(centre.dtype)
    mean = mean.to(centre.dtype) + centre
    floor, fair = variance_floor(variance, mean), 1 / len(mixture.means)
    log_weights, means, variances = maximization(statistics, mixture, floor)
    is_starved, spread = log_weights.exp() < _STARVED * fair, floor / VARIANCE_FLOOR
    # The components' own scatter serves as the noise, so that every process draws the same.
    scatter = mixture.means - mixture.means.mean(0)
    scattered = mean + 0.5 * spread.sqrt() * scatter / scatter.square().mean().sqrt().clamp_min(1e-12)
    return Mixture(
        torch.where(is_starved, math.log(fair), log_weights).log_softmax(0),
        torch.where(is_starved[:, None], scattered, means),
        torch.where(is_starved[:, None], spread, variances),
    ), floor
