"""Gaussian mixtures with missing features (Eggink and Brown 2003)."""

import math
from typing import Any

import torch
from torch import Tensor

from torchtimbre._checks import check_broadcast, check_shape
from torchtimbre.functional._precision import full_precision
from torchtimbre.kernels.mixture import gaussian_terms, score_mixtures
from torchtimbre.kernels.plain_mixture import plain_scores
from torchtimbre.kernels.registry import is_transformed


def as_rows(x: Tensor, reliable: Tensor | None, features: int) -> tuple[Tensor, Tensor | None, torch.Size]:
    """Check `(..., features)` frames and their mask; give both as rows, and their batch shape."""
    check_shape("x", x, "features")
    if x.shape[-1] != features:
        raise ValueError(f"x must have the {features} features of means, got shape {tuple(x.shape)}")
    if reliable is not None:
        check_broadcast("reliable", reliable.shape, "x", x.shape)
        x, reliable = torch.broadcast_tensors(x, reliable if reliable.dtype == torch.bool else reliable.to(x.dtype))
    shape = math.prod(x.shape[:-1]), features
    return x.reshape(shape), None if reliable is None else reliable.reshape(shape), x.shape[:-1]


@full_precision
def gmm_log_likelihood(
    x: Tensor,
    log_weights: Tensor,
    means: Tensor,
    variances: Tensor,
    reliable: Tensor | None = None,
    *,
    bounded: bool = False,
    approximate: bool = False,
) -> Tensor:
    """Log-likelihood of each frame under each class's diagonal mixture, with unreliable features marginalised.

    A bound adds log Φ((x - μ)/σ), and NaN means no bound. A soft mask m weighs the two terms by m and 1 - m.

    Paper: Eggink and Brown (2003).

    Args:
        x: `(..., features)`.
        log_weights: `(classes, components)`.
        means: `(classes, components, features)`.
        variances: `(classes, components, features)`.
        reliable: `(..., features)`, boolean or from 0 to 1. The default is all.
        bounded: take the value of an unreliable feature as an upper bound, instead of ignoring it.
        approximate: read the bounded term from a table, which pays from about a thousand frames a call.

    Returns:
        `(..., classes)`, in nats.
    """
    check_shape("means", means, "classes", "K", "D")
    if means.ndim != 3 or 0 in means.shape:
        raise ValueError(f"means must have shape (classes, K, D), none of them 0, got {tuple(means.shape)}")
    for name, tensor, shape in (("variances", variances, means.shape), ("log_weights", log_weights, means.shape[:2])):
        if tensor.shape != shape:
            raise ValueError(f"{name} must have shape {tuple(shape)} to match means, got {tuple(tensor.shape)}")
    if approximate and not bounded:
        raise ValueError("approximate only applies to the bounded term, so bounded must be True, got False")
    check_shape("x", x, "features")
    dtype = torch.promote_types(x.dtype, means.dtype)
    x, reliable, batch = as_rows(x.to(dtype), reliable, means.shape[-1])
    centre, *terms = gaussian_terms(log_weights, means.to(dtype).flatten(0, 1), variances.to(dtype).flatten(0, 1))
    arguments: Any = x, reliable, log_weights.to(dtype), *terms, centre, bounded
    scores = plain_scores(*arguments) if is_transformed() else score_mixtures(*arguments, approximate)
    return scores.reshape(*batch, len(means))
