"""The strongest bin in each of many windows of two or more bins, with static shapes."""

import torch
from torch import Tensor

_BLOCK_BITS = 2
_BLOCK = 1 << _BLOCK_BITS


def _sliding_maxima(keys: Tensor, levels: range) -> Tensor:
    """`(..., n) -> (..., len(levels) * n)`: at level k, the maximum of the 2**k entries from each position."""
    table = keys.new_empty(*keys.shape[:-1], len(levels), keys.shape[-1])
    for row, level in enumerate(levels):
        step, below = (1 << level) // 2, table[..., row - 1, :] if row else keys
        # The last `step` entries stay unset: no window that fits in the row reads them.
        if level == 0:
            table[..., row, :] = keys
        elif torch.compiler.is_compiling():
            table[..., row, :-step] = torch.maximum(below[..., :-step], below[..., step:])
        else:
            torch.maximum(below[..., :-step], below[..., step:], out=table[..., row, :-step])
    return table.flatten(-2)


def _floor_log2(count: Tensor) -> Tensor:
    return (count.float().view(torch.int32) >> 23) - 127


def _both_ends(table: Tensor, row: Tensor, start: Tensor, stop: Tensor, level: Tensor) -> Tensor:
    """Maximum of the first and the last 2**level entries of `[start, stop)`, in the table from `row` on."""
    first = table.gather(-1, (row + start).long())
    return torch.maximum(first, table.gather(-1, (row + stop - (1 << level)).long()))


def window_argmax(values: Tensor, start: Tensor, stop: Tensor, max_width: int) -> Tensor:
    """Index of the largest of `values[..., start:stop]`: `(..., bins)`, int32 `(..., windows)` -> the same.

    Values are non-negative, so their bit patterns sort as they do. The lowest bits are traded for the
    bin number, which lets a plain vectorised maximum carry the index along. Each window is then covered
    by four table entries: two at its ends, two over the whole blocks inside it.
    """
    size, width = values.shape[-1], stop - start
    max_width = min(max_width, size)
    index_mask = (1 << max_width.bit_length()) - 1
    integer = torch.int64 if values.dtype == torch.float64 else torch.int32
    keys = values.detach().view(integer) | index_mask
    keys -= torch.arange(size, dtype=integer, device=values.device) & index_mask
    fine, level = _sliding_maxima(keys, range(1, _BLOCK_BITS + 1)), _floor_log2(width).clamp_max(_BLOCK_BITS)
    best = _both_ends(fine, (level - 1) * size, start, stop, level)
    if max_width > 2 * _BLOCK:
        blocks = size // _BLOCK
        block_maxima = fine[..., (_BLOCK_BITS - 1) * size :: _BLOCK][..., :blocks]
        coarse = _sliding_maxima(block_maxima, range((max_width // _BLOCK).bit_length()))
        first = ((start + _BLOCK - 1) >> _BLOCK_BITS).clamp_max(blocks - 1)
        last = torch.maximum(stop >> _BLOCK_BITS, first + 1)
        level = _floor_log2(last - first)
        inside = _both_ends(coarse, level * blocks, first, last, level)
        best = torch.maximum(best, inside & ((2 * _BLOCK - width) >> 31))  # only if the window is wider than its ends
    return start + ((~best - start) & index_mask).int()
