"""The mixtures' scores in plain ops, for `torch.func`, higher derivatives and export."""

import math

import torch
from torch import Tensor

from torchtimbre.kernels.products import exact_matmul
from torchtimbre.kernels.registry import is_exporting

# Where the tail's own formula takes over. ONNX has no erfc, and 1 + erf loses its digits sooner.
_TAIL, _EXPORTED_TAIL = -8.0, -2.5
_FRACTION_STEPS = 14


def _plain_log_cdf(z: Tensor) -> Tensor:
    """`log_ndtr`, which neither `vmap` nor ONNX has."""
    edge = _EXPORTED_TAIL if is_exporting() else _TAIL
    near, far = z.clamp_min(edge) * math.sqrt(0.5), z.clamp_max(edge)
    body = 1 + torch.erf(near) if is_exporting() else torch.erfc(-near)
    hazard = -far
    for step in range(_FRACTION_STEPS, 0, -1):  # Laplace's continued fraction for φ/Φ
        hazard = step / hazard - far
    return torch.where(z < edge, -0.5 * far.square() - (hazard * math.sqrt(2 * math.pi)).log(), (body / 2).log())


def plain_scores(
    x: Tensor,
    reliable: Tensor | None,
    log_weights: Tensor,
    weights: Tensor,
    slope: Tensor,
    offset: Tensor,
    centre: Tensor,
    bounded: bool,
) -> Tensor:
    """`mixture_scores` in plain ops, which any transform can follow. It holds all the frames at once."""
    mask = torch.ones_like(x) if reliable is None else reliable.to(x.dtype)
    is_finite = x.abs() < math.inf
    centred = torch.where((mask > 0) | is_finite, x - centre, 0)
    scores = exact_matmul(torch.cat([mask * centred.square(), mask * centred, mask], -1), weights)
    if bounded and reliable is not None:
        terms = _plain_log_cdf(centred[..., None] * slope + offset)
        scores = scores + (((1 - mask) * is_finite)[..., None] * terms).sum(-2)
    return (scores.unflatten(-1, log_weights.shape) + log_weights).logsumexp(-1)
