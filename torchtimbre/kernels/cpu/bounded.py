"""The bounded term: only the unreliable features are visited, with the Gaussians in vector lanes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtimbre.kernels.cpu.machine import F, array, exp, in_threads, inline, kernel, log

_FRAMES = 16  # whose rows stay in the first cache while the features go by


@inline
def _tail(z: Any) -> Any:
    """Φ(-|z|)·exp(z²/2) and exp(-z²/2), by the fit that the Triton kernel uses."""
    t = F(1) / (F(1) + F(0.35355339) * abs(z))
    fit = (F(-0.0256838526) * t + F(0.0653088295)) * t + F(0.0289195849)
    fit = ((fit * t - F(0.1964322116)) * t + F(0.0780583354)) * t + F(0.0588094239)
    fit = (((fit * t + F(0.1802963368)) * t + F(0.2465249535)) * t + F(0.2821036965)) * t + F(0.2820947505)
    return F(0.5) * t * fit, exp(F(-0.5) * z * z)


@inline
def _log_cdf(z: Any) -> Any:
    scaled, bell = _tail(z)
    return log(scaled if z < 0 else F(1) - scaled * bell) - (F(0.5) * z * z if z < 0 else F(0))


@kernel
def _forward(x: Any, weight: Any, slope: Any, offset: Any, total: Any, first: int, stop: int) -> None:
    for start in range(first, stop, _FRAMES):
        for feature in range(x.shape[1]):
            scale, shift = slope[feature], offset[feature]
            for frame in range(start, min(start + _FRAMES, stop)):
                value, share, row = x[frame, feature], weight[frame, feature], total[frame]
                if share != 0:
                    for k in range(len(row)):
                        row[k] += share * _log_cdf(value * scale[k] + shift[k])


@kernel
def _backward(
    x: Any,
    weight: Any,
    slope: Any,
    offset: Any,
    grad: Any,
    by_x: Any,
    by_weight: Any,
    soft: bool,
    first: int,
    stop: int,
) -> Any:
    by_slope, by_offset, by_z = np.zeros_like(slope), np.zeros_like(offset), np.empty_like(slope[0])
    for start in range(first, stop, _FRAMES):
        for feature in range(x.shape[1]):
            scale, shift, to_scale, to_shift = slope[feature], offset[feature], by_slope[feature], by_offset[feature]
            for frame in range(start, min(start + _FRAMES, stop)):
                value, share, incoming = x[frame, feature], weight[frame, feature], grad[frame]
                if soft:
                    total = F(0)
                    for k in range(len(incoming)):
                        total += incoming[k] * _log_cdf(value * scale[k] + shift[k])
                    by_weight[frame, feature] = total
                if share != 0:
                    for k in range(len(incoming)):
                        z = value * scale[k] + shift[k]
                        scaled, bell = _tail(z)
                        # Gradients too small to matter would otherwise become slow subnormals.
                        above = F(0) if z > F(6) else F(1) if z < 0 else bell
                        by_z[k] = incoming[k] * (
                            share * F(0.39894228) * above / (scaled if z < 0 else F(1) - scaled * bell)
                        )
                    total = F(0)
                    for k in range(len(incoming)):
                        total += by_z[k] * scale[k]
                        to_scale[k] += by_z[k] * value
                        to_shift[k] += by_z[k]
                    by_x[frame, feature] = total
    return by_slope, by_offset


def bounded_sum(x: Tensor, weight: Tensor, slope: Tensor, offset: Tensor) -> Tensor:
    total = x.new_zeros(len(x), slope.shape[1])
    arrays = [array(tensor) for tensor in (x, weight, slope, offset, total)]
    in_threads(lambda *span: _forward(*arrays, *span), len(x), slope.numel())
    return total


def bounded_sum_backward(
    x: Tensor, weight: Tensor, slope: Tensor, offset: Tensor, grad: Tensor, soft: bool
) -> tuple[Tensor, ...]:
    by_x, by_weight = x.new_zeros(x.shape), x.new_zeros(x.shape)
    arrays = [array(tensor) for tensor in (x, weight, slope, offset, grad, by_x, by_weight)]
    parts = in_threads(lambda *span: _backward(*arrays, soft, *span), len(x), slope.numel())
    return by_x, by_weight, *(torch.from_numpy(np.sum(own, 0)) for own in zip(*parts))
