"""The note finder's layers, a frame at a time, so that nothing between them leaves the first cache."""

from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchtimbre.kernels.cpu.lanes import LANES, load, spread, store
from torchtimbre.kernels.cpu.machine import F, array, in_panels, in_threads, inline, kernel
from torchtimbre.kernels.cpu.products import NO_FLOOR, ROWS, multiply

_RELU = F(0)
_SPAN = 4 * LANES  # sums that are under way at once
_laid_out = WeakIdKeyDictionary()


@inline
def _scratch(keys: int, first: Any, second: Any) -> Any:
    """The inputs, the hidden layer and the outputs. A vector may be stored past the last input."""
    rows = keys + ROWS
    inputs = np.zeros((rows, (first.shape[1] // LANES + 2) * LANES), F)
    return inputs, np.zeros((rows, len(first) * LANES), F), np.zeros((rows, len(second) * LANES), F)


@kernel
def _stacked(views: Any, bins: Any, first: Any, second: Any, out: Any, start: int, stop: int) -> None:
    keys, width = out.shape[1:]
    inputs, hidden, outputs = _scratch(keys, first, second)
    for frame in range(np.uint64(start), np.uint64(stop)):
        for key in range(np.uint64(keys)):
            for k in range(np.uint64(bins.shape[1])):
                inputs[key, k] = views[frame, bins[key, k]]
        multiply(inputs, keys, first, _RELU, hidden)
        multiply(hidden, keys, second, NO_FLOOR, outputs)
        for key in range(keys):
            for k in range(0, width, LANES):
                store(out, (frame, key, k), load(outputs, (key, k)))


@inline
def _from_others(sent: Any, keys: int, channels: int, table: Any, heard: Any) -> None:
    """Fill `heard`, a flat `(keys, channels)`. Each row of `sent` repeats its channels across the lanes."""
    for place in range(0, keys * channels, _SPAN):
        s0 = s1 = s2 = s3 = spread(F(0))
        for other in range(keys):
            own, at = load(sent, other), place + (keys - 1 - other) * channels
            s0, s1 = s0 + own * load(table, at), s1 + own * load(table, at + LANES)
            s2, s3 = s2 + own * load(table, at + 2 * LANES), s3 + own * load(table, at + 3 * LANES)
        store(heard, place, s0)
        store(heard, place + LANES, s1)
        store(heard, place + 2 * LANES, s2)
        store(heard, place + 3 * LANES, s3)


@kernel
def _dilated(x: Any, dilation: int, layers: Any, out: Any, start: int, stop: int) -> None:
    (frames, keys, width), (first, second, to_others, table) = x.shape[1:], layers
    inputs, hidden, outputs = _scratch(keys, first, second)
    channels = first.shape[1] - 1 - 3 * width
    sent, heard = np.empty((keys + ROWS, LANES), F), np.zeros(keys * channels + 2 * _SPAN, F)
    for row in range(start, stop):
        item, frame = divmod(row, frames)
        for tap, time in enumerate((frame, frame - dilation, frame + dilation)):
            for key in range(keys):
                for k in range(0, width, LANES):
                    seen = load(x, (item, time, key, k)) if 0 <= time < frames else spread(F(0))
                    store(inputs, (key, tap * width + k), seen)
        if channels:
            multiply(inputs, keys, to_others, _RELU, sent)
            _from_others(sent, keys, channels, table, heard)
            for key in range(keys):
                store(inputs, (key, 3 * width), load(heard, key * channels))
        multiply(inputs, keys, first, _RELU, hidden)
        multiply(hidden, keys, second, NO_FLOOR, outputs)
        for key in range(keys):
            for k in range(0, width, LANES):
                store(out, (item, frame, key, k), load(inputs, (key, k)) + load(outputs, (key, k)))


def _panels(weights: Tensor, repeats: int = 1) -> np.ndarray:
    """The note finder hands over new tensors whenever its weights change, so each is laid out only once."""
    if weights not in _laid_out:
        _laid_out[weights] = in_panels(weights.repeat(1, repeats))
    return _laid_out[weights]


def stacked_layers(views: Tensor, bins: Tensor, first: Tensor, second: Tensor) -> Tensor:
    out, rows = views.new_empty(*views.shape[:-1], len(bins), second.shape[1]), array(views.flatten(0, 1))
    arguments = rows, array(bins).astype(np.uint32), _panels(first), _panels(second), out.flatten(0, 1).numpy()
    in_threads(lambda *span: _stacked(*arguments, *span), len(rows), len(bins) * first.numel() // 32)
    return out


def dilated_layers(
    x: Tensor, dilation: int, first: Tensor, second: Tensor, to_others: Tensor | None, by_interval: Tensor | None
) -> Tensor:
    """The channels of `to_others` must divide `LANES`."""
    out, sending, table = x.new_empty(x.shape), np.empty((0, 0, LANES), F), np.empty(0, F)
    if to_others is not None and by_interval is not None:
        sending = _panels(to_others, LANES // to_others.shape[1])
        table = np.concatenate([array(by_interval.flip(1).T).ravel(), np.zeros(_SPAN, F)])
    arguments = array(x), dilation, (_panels(first), _panels(second), sending, table), out.numpy()
    in_threads(lambda *span: _dilated(*arguments, *span), x.shape[:2].numel(), x.shape[2] * first.numel() // 32)
    return out
