"""Muon (Jordan and others, 2024), which these small networks learn from in far fewer steps than from Adam."""

from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.93
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_ADAM_RMS = 0.2


def _orthogonalised(matrix: Tensor, dtype: torch.dtype) -> Tensor:
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T, dtype).T
    x = (matrix.float() / (matrix.norm() + 1e-12)).to(dtype)
    (a, b, c) = _NEWTON_SCHULZ
    for _ in range(4):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


class Muon(torch.optim.AdamW):
    """AdamW, but for the groups marked `orthogonal`, whose steps are their orthogonalised momentum.

    `torch.optim.Muon` takes no convolutions, and always works in bfloat16, which most CPUs only emulate.
    """

    dtype = torch.float32

    def step(self, closure: Any = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        with torch.no_grad():
            for group in (group for group in self.param_groups if group.get("orthogonal")):
                for weight in (weight for weight in group["params"] if weight.grad is not None):
                    state = self.state[weight]
                    # Adam's own bookkeeping expects a step count in every state.
                    state.setdefault("step", torch.zeros(()))
                    momentum = state.setdefault("momentum", torch.zeros_like(weight)).lerp_(weight.grad, 1 - _MOMENTUM)
                    step = _orthogonalised(weight.grad.lerp(momentum, _MOMENTUM).flatten(1), self.dtype)
                    weight.mul_(1 - group["lr"] * group["weight_decay"])
                    weight.sub_(step.reshape(weight.shape), alpha=group["lr"] * _ADAM_RMS * max(step.shape) ** 0.5)
                    weight.grad = None
        super().step()
        return loss
