"""The fused cepstrum as a custom op, which autograd and `torch.compile` see through."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtimbre.kernels.registry import custom_op, differentiable_gradients, dispatch, prefers_numba


def _or_ones(weights: Tensor | None, f0: Tensor, harmonics: int) -> Tensor:
    return f0.new_ones(()).expand(*f0.shape[:-1], harmonics, f0.shape[-1]) if weights is None else weights


def fuse_udc(source_udc: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Register the op that stands for `source_udc`, with its backward pass."""

    def source_udc_backward(
        grad: Tensor, magnitude: Tensor, f0: Tensor, weights: Tensor, *settings: Any
    ) -> tuple[Tensor, ...]:
        return torch.func.vjp(lambda *inputs: source_udc(*inputs, *settings), magnitude, f0, weights)[1](grad)

    def fused_udc(
        magnitude: Tensor,
        f0: Tensor,
        weights: Tensor | None,
        sample_rate: float,
        order: int,
        harmonics: int,
        reference_db: float,
        mel: bool,
    ) -> Tensor:
        settings = sample_rate, order, harmonics, reference_db, mel
        weights = weights if prefers_numba(f0) else _or_ones(weights, f0, harmonics)
        return dispatch("cepstrum", source_udc, magnitude, f0, weights, *settings).contiguous()

    def fused_udc_backward(
        grad: Tensor,
        magnitude: Tensor,
        f0: Tensor,
        weights: Tensor | None,
        sample_rate: float,
        order: int,
        harmonics: int,
        reference_db: float,
        mel: bool,
    ) -> tuple[Tensor, Tensor, Tensor]:
        settings = sample_rate, order, harmonics, reference_db, mel
        weights = _or_ones(weights, f0, harmonics)
        by_magnitude, by_f0, by_weights = dispatch(
            "cepstrum", source_udc_backward, grad, magnitude, f0, weights, *settings
        )
        return by_magnitude.mT.contiguous().mT, by_f0.contiguous(), by_weights.contiguous()

    def remember(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:3])
        ctx.settings = inputs[3:]

    def backward(ctx: Any, grad: Tensor) -> tuple:
        if torch.is_grad_enabled():
            grads = differentiable_gradients(source_udc, ctx.saved_tensors, ctx.settings, grad)
        else:
            grads = backward_op(grad, *ctx.saved_tensors, *ctx.settings)
        return *grads[:2], grads[2] if ctx.needs_input_grad[2] else None, *(None for _ in ctx.settings)

    op = custom_op(fused_udc, lambda _, f0, w, rate, order, *rest: f0.new_empty(*f0.shape[:-1], order, f0.shape[-1]))
    backward_op = custom_op(
        fused_udc_backward,
        lambda _, x, f0, w, rate, order, harmonics, *rest: (
            x.new_empty(x.mT.shape).mT,
            x.new_empty(f0.shape),
            x.new_empty(_or_ones(w, f0, harmonics).shape),
        ),
    )
    torch.library.register_autograd(op, backward, setup_context=remember)
    return op
