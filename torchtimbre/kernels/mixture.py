"""Scoring frames against many Gaussians, a block of frames at a time, as one custom op.

The backward pass scores each block again, so memory never grows with frames × gaussians.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtimbre.kernels.bounded import BoundedTable, bounded_sum, bounded_sum_backward
from torchtimbre.kernels.plain_mixture import plain_scores
from torchtimbre.kernels.products import exact_gemm
from torchtimbre.kernels.registry import custom_op, differentiable_gradients, dispatch, uses_triton

_CPU_BLOCK, _DEVICE_BLOCK = 2**20, 2**25
# exp() is many times slower where its result underflows, and such terms change no sum.
NEGLIGIBLE = -50.0
# Of its distance from the centre: a Gaussian that is much narrower cannot be scored in float32.
FINEST_SPREAD = 0.005


class Block(NamedTuple):
    """Some frames: `design` is [m·x², m·x, m] for the mask m; the bounds are 0 where there are none."""

    rows: slice
    design: Tensor
    bound: Tensor | None
    bound_weight: Tensor | None


def central_point(log_weights: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    """Where to measure x from. Expanding (x - μ)² cancels digits, the fewest near the narrowest Gaussians.

    One that lies far from the heaviest, as one fitted to an outlier does, has little say however narrow it is.
    """
    anchor = means.index_select(0, log_weights.flatten().argmax()[None])
    say = (variances + (FINEST_SPREAD * (means - anchor)).square()).reciprocal()
    return ((means * say).sum(0) / say.sum(0)).detach()


def gaussian_terms(log_weights: Tensor, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """From `(gaussians, D)` parameters: a centre, the `(3·D, gaussians)` weights of a design, slope, offset."""
    precision, centre = variances.reciprocal(), central_point(log_weights, means, variances)
    means, slope = means - centre, precision.sqrt()
    constant = -0.5 * (means.square() * precision + (2 * math.pi * variances).log())
    weights = torch.cat([-0.5 * precision, means * precision, constant], -1)
    return centre, weights.T.contiguous(), slope.T.contiguous(), (-means * slope).T.contiguous()


def blocks(x: Tensor, reliable: Tensor | None, centre: Tensor, gaussians: int, bounded: bool) -> Iterator[Block]:
    """With no mask, the design ends in a single column of ones."""
    features = x.shape[1]
    size = max((_CPU_BLOCK if x.is_cpu else _DEVICE_BLOCK) // max(gaussians, 3 * features), 64)
    buffer = x.new_ones(min(size, len(x)), 2 * features + (1 if reliable is None else features))
    for start in range(0, len(x), size):
        rows = slice(start, start + size)
        design = buffer[: len(x[rows])]
        centred = x[rows] - centre
        squares, values, mask = (design[:, :features], design[:, features : 2 * features], design[:, 2 * features :])
        if reliable is None:
            torch.mul(values.copy_(centred), centred, out=squares)
            yield Block(rows, design, None, None)
            continue
        is_finite = centred.isfinite()
        mask.copy_(reliable[rows])
        centred = torch.where((mask > 0) | is_finite, centred, 0)
        torch.mul(torch.mul(centred, mask, out=values), centred, out=squares)
        yield Block(rows, design, *((centred, (1 - mask) * is_finite) if bounded else (None, None)))


def fold_constants(weights: Tensor) -> Tensor:
    """The weights for a design with no mask."""
    features = len(weights) // 3
    return torch.cat([weights[: 2 * features], weights[2 * features :].sum(0, keepdim=True)])


def exponentiate_(scores: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Turn `(frames, classes, K)` scores into unnormalised responsibilities; return their sums and the log-sum-exp."""
    top = scores.add_(log_weights).amax(-1, keepdim=True)
    total = scores.sub_(top).clamp_min_(NEGLIGIBLE).exp_().sum(-1, keepdim=True)
    return total, (total.log() + top).squeeze(-1)


def _scores(block: Block, log_weights: Tensor, weights: Tensor, slope: Tensor, offset: Tensor, table: Any) -> Tensor:
    scores = exact_gemm(block.design, weights)
    if table is not None:
        scores += table(block.bound, block.bound_weight)
    elif block.bound is not None:
        scores += dispatch("bounded", bounded_sum, block.bound, block.bound_weight, slope, offset)
    return scores.view(-1, *log_weights.shape)


def is_hard(reliable: Tensor | None) -> bool:
    """Whether each feature is either there or not, as the CPU's fused kernels need."""
    return reliable is None or reliable.dtype == torch.bool


def marginal_scores(x: Tensor, reliable: Tensor | None, log_weights: Tensor, weights: Tensor, centre: Tensor) -> Tensor:
    result = x.new_empty(len(x), len(log_weights))
    for block in blocks(x, reliable, centre, weights.shape[1], bounded=False):
        scores = exact_gemm(block.design, weights).view(-1, *log_weights.shape)
        _, result[block.rows] = exponentiate_(scores, log_weights)
    return result


def design_statistics(
    x: Tensor, reliable: Tensor | None, log_weights: Tensor, weights: Tensor, centre: Tensor
) -> Tensor:
    """For one mixture: the design's columns summed by responsibility, the responsibilities, and the log-likelihood."""
    # Apple's GPUs have no float64.
    statistics = x.new_zeros(len(weights) + 2, len(log_weights), dtype=x.dtype if x.is_mps else torch.float64)
    for block in blocks(x, reliable, centre, len(log_weights), bounded=False):
        share = exact_gemm(block.design, weights)
        total, likelihood = exponentiate_(share[:, None], log_weights[None])
        statistics[:-2] += exact_gemm(block.design.T, share.div_(total[:, 0]))
        statistics[-2] += share.sum(0)
        statistics[-1, 0] += likelihood.sum()
    return statistics


def mixture_scores(
    x: Tensor,
    reliable: Tensor | None,
    log_weights: Tensor,
    weights: Tensor,
    slope: Tensor,
    offset: Tensor,
    centre: Tensor,
    bounded: bool,
    approximate: bool,
) -> Tensor:
    weights = fold_constants(weights) if reliable is None else weights
    if reliable is None or (is_hard(reliable) and not bounded):
        return dispatch("mixture", marginal_scores, x, reliable, log_weights, weights, centre)
    result = x.new_empty(len(x), len(log_weights))
    # The fused kernel is exact, and needs none of the memory that the table's look-ups do.
    is_tabled = approximate and bounded and not uses_triton("bounded", x)
    table = BoundedTable(slope, offset) if is_tabled else None
    for block in blocks(x, reliable, centre, slope.shape[1], bounded):
        scores = _scores(block, log_weights, weights, slope, offset, table)
        _, result[block.rows] = exponentiate_(scores, log_weights)
    return result


def mixture_scores_backward(
    grad: Tensor,
    x: Tensor,
    reliable: Tensor | None,
    log_weights: Tensor,
    weights: Tensor,
    slope: Tensor,
    offset: Tensor,
    centre: Tensor,
    bounded: bool,
    soft: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    grads = _empty_grads(grad, x, reliable, log_weights, weights, slope, offset, centre, bounded, soft)
    grad_x, grad_mask, grad_log_weights, grad_weights, grad_slope, grad_offset = (g.zero_() for g in grads)
    features, used = x.shape[1], fold_constants(weights) if reliable is None else weights
    for block in blocks(x, reliable, centre, slope.shape[1], bounded):
        share = _scores(block, log_weights, used, slope, offset, None)
        total, _ = exponentiate_(share, log_weights)
        share = share.mul_(grad[block.rows, :, None] / total).flatten(1)
        grad_log_weights += share.sum(0).view_as(log_weights)
        grad_weights[: len(used)] += exact_gemm(block.design.T, share)
        by_square, by_value, *by_mask = exact_gemm(share, used[: (3 if soft else 2) * features].T).split(features, 1)
        values, mask = block.design[:, features : 2 * features], block.design[:, 2 * features :]
        grad_x[block.rows] = 2 * values * by_square + mask * by_value
        if soft:
            centred = (x[block.rows] - centre).nan_to_num(0, 0, 0)
            grad_mask[block.rows] = (centred * (centred * by_square + by_value) + by_mask[0]) * (mask > 0)
        if block.bound is not None:
            terms = block.bound, block.bound_weight, slope, offset, share, soft
            by_bound, by_weight, by_slope, by_offset = dispatch("bounded", bounded_sum_backward, *terms)
            grad_x[block.rows] += by_bound
            grad_slope += by_slope
            grad_offset += by_offset
            if soft:
                grad_mask[block.rows] -= by_weight * (mask > 0)
    if reliable is None:
        grad_weights[2 * features :] = grad_weights[2 * features].clone()
    return grads


def _empty_grads(grad: Tensor, x: Tensor, reliable: Tensor | None, *rest: Any) -> Any:
    shapes = x.shape, x.shape if rest[-1] else (0,), *(parameter.shape for parameter in rest[:4])
    return tuple(x.new_empty(shape) for shape in shapes)


def _remember(ctx: Any, inputs: tuple, output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:7])
    ctx.bounded = inputs[7]


def _backward(ctx: Any, grad: Tensor) -> tuple:
    if torch.is_grad_enabled():
        return *differentiable_gradients(plain_scores, ctx.saved_tensors, [ctx.bounded], grad), None, None
    soft = ctx.needs_input_grad[1]
    grad_x, grad_mask, *others = _backward_op(grad, *ctx.saved_tensors, ctx.bounded, soft)
    return grad_x, grad_mask if soft else None, *others, None, None, None


score_mixtures = custom_op(mixture_scores, lambda x, _, log_weights, *rest: x.new_empty(x.shape[0], len(log_weights)))
_backward_op = custom_op(mixture_scores_backward, _empty_grads)
torch.library.register_autograd(score_mixtures, _backward, setup_context=_remember)
