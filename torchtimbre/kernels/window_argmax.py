"""The strongest bin in each of many windows, with static shapes."""

import torch
from torch import Tensor


def window_argmax(values: Tensor, start: Tensor, stop: Tensor, max_width: int) -> Tensor:
    """Index of the first largest of `values[..., start:stop]`: `(..., bins)`, int32 `(..., windows)` -> the latter.

    Round k knows the best bin in every span of 2**k. A window that is at least that wide, and less than twice, is
    covered by the span at its start together with the span at its end.
    """
    size, first, stop = values.shape[-1], start.long(), stop.long()
    height = values.detach()  # (..., bins): of the best bin in the span from each bin on
    place = torch.arange(size, dtype=torch.int32, device=values.device).expand(values.shape)
    best, span = start, 1
    while 2 * span <= min(max_width, size):
        is_later = height[..., span:] > height[..., :-span]
        height, place = (torch.where(is_later, x[..., span:], x[..., :-span]) for x in (height, place))
        span *= 2
        left, right = first.clamp_max(size - span), (stop - span).clamp_min(0)
        better = torch.where(height.gather(-1, right) > height.gather(-1, left), right, left)
        best = torch.where(stop - first >= span, place.gather(-1, better), best)
    return best
