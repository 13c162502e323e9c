"""The note finder's layers with the channels last, as the CPU's kernels take them.

Each is two dense layers with a ReLU between, on what it gathers for one key in one frame. A dense layer is passed as
`(inputs + 1, outputs)`, with its bias last.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

WIDTH_STEP = 32  # the kernels take only multiples of this


def _dense(x: Tensor, layer: Tensor) -> Tensor:
    return x @ layer[:-1] + layer[-1]


def stacked_layers(views: Tensor, bins: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """`(batch, time, bins)`, and the `(keys, inputs)` bins that each key sees -> `(batch, time, keys, width)`."""
    return _dense(_dense(views[..., bins], first).relu(), second)


def dilated_layers(
    x: Tensor, dilation: int, first: Tensor, second: Tensor, to_others: Tensor | None, by_interval: Tensor | None
) -> Tensor:
    """`(batch, time, keys, width)` plus what the layers make of its present, past and future.

    They also see what the other keys send through `to_others`, weighted by `(channels, 2·keys - 1)` intervals.
    """
    padded, keys = pad(x, (0, 0, 0, 0, dilation, dilation)), torch.arange(x.shape[2], device=x.device)
    seen = [x, padded[:, : x.shape[1]], padded[:, 2 * dilation :]]
    if to_others is not None and by_interval is not None:
        weights = by_interval[:, keys - keys[:, None] + len(keys) - 1]
        seen.append(torch.einsum("ckj,btjc->btkc", weights, _dense(x, to_others).relu()))
    return x + _dense(_dense(torch.cat(seen, -1), first).relu(), second)
