"""The GMM from frames to likelihoods: a few frames' design, product and log-sum-exp, all within the cache."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtimbre.kernels.cpu.lanes import LANES, lane_max, lane_numbers, lane_sum, load, spread, store, where
from torchtimbre.kernels.cpu.machine import F, array, at_least, exp, in_panels, in_threads, inline, kernel, log
from torchtimbre.kernels.cpu.products import NO_FLOOR, ROWS, multiply
from torchtimbre.kernels.mixture import NEGLIGIBLE

_FRAMES = 16 * ROWS


@inline
def _design(x: Any, reliable: Any, centre: Any, start: int, stop: int, design: Any) -> None:
    """With no mask, the last column keeps its ones."""
    features = x.shape[1]
    for frame in range(start, stop):
        row, out = x[frame], design[frame - start]
        squares, values, weights = out[:features], out[features : 2 * features], out[2 * features :]
        for k in range(features):
            values[k] = row[k] - centre[k]
        if len(reliable):
            mask = reliable[frame]
            for k in range(features):
                values[k] = where(mask[k] != 0, values[k], F(0))
            for k in range(features):
                weights[k] = where(mask[k] != 0, F(1), F(0))
        for k in range(features):
            squares[k] = values[k] * values[k]


@inline
def _exponentiate(row: Any, first: int, stop: int) -> Any:
    """Turn `row[first:stop]` into unnormalised responsibilities. Returns their sum and the log-sum-exp.

    The row must have `LANES` to spare after its end.
    """
    highest, totals = spread(F(-np.inf)), spread(F(0))
    for k in range(first, stop, LANES):
        highest = at_least(highest, where(lane_numbers() < stop - k, load(row, k), highest))
    top = lane_max(highest)
    for k in range(first, stop, LANES):
        is_own, scores = lane_numbers() < stop - k, load(row, k)
        shares = exp(at_least(scores - top, F(NEGLIGIBLE)))
        totals += where(is_own, shares, F(0))
        store(row, k, where(is_own, shares, scores))
    total = lane_sum(totals)
    return total, top + log(total)


@kernel
def _scores(inputs: Any, out: Any, first: int, stop: int) -> None:
    x, reliable, centre, panels, components = inputs
    design, scores = np.ones((_FRAMES, panels.shape[1] - 1), F), np.zeros((_FRAMES, (len(panels) + 1) * LANES), F)
    for start in range(first, stop, _FRAMES):
        count = min(_FRAMES, stop - start)
        _design(x, reliable, centre, start, start + count, design)
        multiply(design, count, panels, NO_FLOOR, scores)
        for row in range(count):
            for label in range(out.shape[1]):
                own = label * components
                out[start + row, label] = _exponentiate(scores[row], own, own + components)[1]


def _inputs(x: Tensor, reliable: Tensor | None, log_weights: Tensor, weights: Tensor, centre: Tensor) -> Any:
    mask = np.empty((0, 0), np.uint8) if reliable is None else array(reliable).view(np.uint8)
    panels = in_panels(torch.cat([weights, log_weights.reshape(1, -1)]))
    return array(x), mask, array(centre), panels, log_weights.shape[-1]


def marginal_scores(x: Tensor, reliable: Tensor | None, log_weights: Tensor, weights: Tensor, centre: Tensor) -> Tensor:
    inputs, out = _inputs(x, reliable, log_weights, weights, centre), x.new_empty(len(x), len(log_weights))
    in_threads(lambda *span: _scores(inputs, out.numpy(), *span), len(x), weights.numel() // 32)
    return out


@kernel
def _statistics(inputs: Any, first: int, stop: int) -> Any:
    x, reliable, centre, panels, components = inputs
    columns, width = panels.shape[1] - 1, len(panels) * LANES
    design, scores = np.ones((_FRAMES, columns), F), np.zeros((_FRAMES, width + LANES), F)
    # The design on its side, and then a row of ones, which sums the responsibilities themselves.
    turned, shares = np.ones((columns + ROWS, _FRAMES), F), np.zeros((len(panels), _FRAMES + 1, LANES), F)
    sums, statistics = np.empty((columns + ROWS, width), F), np.zeros((columns + 2, width))
    for start in range(first, stop, _FRAMES):
        count = min(_FRAMES, stop - start)
        _design(x, reliable, centre, start, start + count, design)
        multiply(design, count, panels, NO_FLOOR, scores)
        shares[:, count:] = 0
        for row in range(count):
            total, likelihood = _exponentiate(scores[row], 0, components)
            statistics[-1, 0] += likelihood
            for panel in range(len(panels)):
                store(shares, (panel, row), load(scores, (row, panel * LANES)) * (F(1) / total))
        for column in range(columns):
            for row in range(_FRAMES):
                turned[column, row] = design[row, column]
        multiply(turned, columns + 1, shares, NO_FLOOR, sums)
        for column in range(columns + 1):
            target, source = statistics[column], sums[column]
            for k in range(components):
                target[k] += source[k]
    return statistics[:, :components]


def design_statistics(
    x: Tensor, reliable: Tensor | None, log_weights: Tensor, weights: Tensor, centre: Tensor
) -> Tensor:
    inputs = _inputs(x, reliable, log_weights, weights, centre)
    parts = in_threads(lambda *span: _statistics(inputs, *span), len(x), weights.numel() // 16)
    return torch.from_numpy(np.sum(parts, 0))
