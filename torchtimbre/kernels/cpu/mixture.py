"""What comes before and after the GMM's matmul, each in one pass."""

from typing import Any

import numpy as np
from torch import Tensor

from torchtimbre.kernels.cpu.machine import F, array, at_least, exp, kernel, ordered, unordered

# They run on the calling thread: the matmul's threads are still spinning, and would crowd out any others.


@kernel
def _design(x: Any, reliable: Any, centre: Any, design: Any) -> None:
    features = x.shape[1]
    for frame in range(len(x)):
        row, mask, out = x[frame], reliable[frame], design[frame]
        squares, values, weights = out[:features], out[features : 2 * features], out[2 * features :]
        for k in range(features):
            value = row[k] - centre[k]
            values[k] = value if mask[k] != 0 else F(0)
        for k in range(features):
            squares[k] = values[k] * values[k]
        for k in range(features):
            weights[k] = F(1) if mask[k] != 0 else F(0)


def hard_design(x: Tensor, reliable: Tensor, centre: Tensor, design: Tensor) -> None:
    _design(array(x), array(reliable).view(np.uint8), array(centre), design.numpy())


@kernel
def _exponentiate(scores: Any, log_weights: Any, totals: Any, tops: Any) -> None:
    for frame in range(len(scores)):
        for label in range(len(log_weights)):
            row, prior, highest = scores[frame, label], log_weights[label], ordered(F(-np.inf))
            for k in range(len(row)):
                row[k] += prior[k]
                highest = max(highest, ordered(row[k]))
            top, total = unordered(highest), F(0)
            for k in range(len(row)):
                row[k] = exp(at_least(row[k] - top, F(-50)))
                total += row[k]
            totals[frame, label], tops[frame, label] = total, top


def exponentiate_(scores: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    total, top = scores.new_empty(2, *scores.shape[:2])
    _exponentiate(scores.numpy(), array(log_weights), total.numpy(), top.numpy())
    return total[..., None], top.add_(total.log())
