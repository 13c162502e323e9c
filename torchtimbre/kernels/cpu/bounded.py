"""The bounded term: only the unreliable features are visited, with the Gaussians in vector lanes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtimbre.kernels.cpu.lanes import LANES, absolute, lane_sum, load, spread, store, where
from torchtimbre.kernels.cpu.machine import F, array, at_most, exp, in_panels, in_threads, inline, kernel, log

_FRAMES = 32  # that go by while a panel of Gaussians stays in the first cache


@inline
def _cdf(z: Any) -> Any:
    """Φ(z), without its factor exp(-z²/2) below 0, and that factor. The fit is the Triton kernel's."""
    t = F(1) / (F(1) + F(0.35355339) * absolute(z))
    fit = (F(-0.0256838526) * t + F(0.0653088295)) * t + F(0.0289195849)
    fit = ((fit * t - F(0.1964322116)) * t + F(0.0780583354)) * t + F(0.0588094239)
    fit = (((fit * t + F(0.1802963368)) * t + F(0.2465249535)) * t + F(0.2821036965)) * t + F(0.2820947505)
    tail, bell = F(0.5) * t * fit, exp(F(-0.5) * z * z)
    return where(z < 0, tail, F(1) - tail * bell), bell


@inline
def _log_cdf(z: Any) -> Any:
    below = at_most(z, F(0))
    return log(_cdf(z)[0]) - F(0.5) * below * below


@kernel
def _unreliable(weight: Any, start: int, stop: int) -> Any:
    """For each of these frames, the features that have a weight, and how many they are."""
    features, counts = np.empty((stop - start, weight.shape[1]), np.uint32), np.zeros(stop - start, np.int64)
    for row in range(stop - start):
        for feature in range(weight.shape[1]):
            features[row, counts[row]] = feature
            counts[row] += weight[start + row, feature] != 0
    return features, counts


@kernel
def _forward(x: Any, weight: Any, slope: Any, offset: Any, total: Any, first: int, stop: int) -> None:
    for start in range(first, stop, _FRAMES):
        features, counts = _unreliable(weight, start, min(start + _FRAMES, stop))
        for panel in range(len(slope)):
            for row in range(len(counts)):
                frame, own = start + row, spread(F(0))
                for k in range(counts[row]):
                    feature = features[row, k]
                    z = x[frame, feature] * load(slope, (panel, feature)) + load(offset, (panel, feature))
                    own += weight[frame, feature] * _log_cdf(z)
                store(total, (frame, panel * LANES), own)


@kernel
def _backward(inputs: Any, grad: Any, by_x: Any, first: int, stop: int) -> Any:
    x, weight, slope, offset = inputs
    by_slope, by_offset = np.zeros_like(slope), np.zeros_like(offset)
    for start in range(first, stop, _FRAMES):
        features, counts = _unreliable(weight, start, min(start + _FRAMES, stop))
        for panel in range(len(slope)):
            for row in range(len(counts)):
                frame, incoming = start + row, load(grad, (panel, start + row))
                for k in range(counts[row]):
                    feature = features[row, k]
                    value, place = x[frame, feature], (panel, feature)
                    z = value * load(slope, place) + load(offset, place)
                    cdf, bell = _cdf(z)
                    # Gradients too small to matter would otherwise become slow subnormals.
                    density = where(z > 6, F(0), where(z < 0, F(1), bell))
                    by_z = incoming * (weight[frame, feature] * F(0.39894228) * density / cdf)
                    by_x[frame, feature] += lane_sum(by_z * load(slope, place))
                    store(by_slope, place, load(by_slope, place) + by_z * value)
                    store(by_offset, place, load(by_offset, place) + by_z)
    return by_slope, by_offset


@kernel
def _to_weights(inputs: Any, grad: Any, by_weight: Any, first: int, stop: int) -> None:
    x, _, slope, offset = inputs
    for panel in range(len(slope)):
        for frame in range(first, stop):
            for feature in range(x.shape[1]):
                z = x[frame, feature] * load(slope, (panel, feature)) + load(offset, (panel, feature))
                by_weight[frame, feature] += lane_sum(load(grad, (panel, frame)) * _log_cdf(z))


def bounded_sum(x: Tensor, weight: Tensor, slope: Tensor, offset: Tensor) -> Tensor:
    inputs = array(x), array(weight), in_panels(slope), in_panels(offset)
    total = x.new_empty(len(x), len(inputs[2]) * LANES)
    in_threads(lambda *span: _forward(*inputs, total.numpy(), *span), len(x), slope.numel())
    return total[:, : slope.shape[1]]


def bounded_sum_backward(
    x: Tensor, weight: Tensor, slope: Tensor, offset: Tensor, grad: Tensor, soft: bool
) -> tuple[Tensor, ...]:
    by_x, by_weight = x.new_zeros(x.shape), x.new_zeros(x.shape)
    arguments = (array(x), array(weight), in_panels(slope), in_panels(offset)), in_panels(grad)
    parts = in_threads(lambda *span: _backward(*arguments, by_x.numpy(), *span), len(x), slope.numel())
    if soft:
        in_threads(lambda *span: _to_weights(*arguments, by_weight.numpy(), *span), len(x), slope.numel())
    panels = (torch.from_numpy(np.sum(own, 0)) for own in zip(*parts))
    return by_x, by_weight, *(own.transpose(0, 1).flatten(1)[:, : slope.shape[1]] for own in panels)
