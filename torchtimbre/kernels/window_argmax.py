"""The strongest bin in each of many windows of any width, with static shapes."""

import torch
from torch import Tensor

_BLOCK_BITS = 2
_BLOCK = 1 << _BLOCK_BITS


def _sliding_maxima(keys: Tensor, levels: int) -> Tensor:
    """`(..., n) -> (..., levels * n)`: at level k, the maximum of the 2**k entries from each position."""
    size = keys.shape[-1]
    table = keys.new_empty(*keys.shape[:-1], levels, size)
    table[..., 0, :] = keys
    for level in range(1, levels):
        step, below = 1 << (level - 1), table[..., level - 1, :]
        # The last `step` entries stay unset: no window that fits in the row reads them.
        if torch.compiler.is_compiling():
            table[..., level, :-step] = torch.maximum(below[..., :-step], below[..., step:])
        else:
            torch.maximum(below[..., :-step], below[..., step:], out=table[..., level, :-step])
    return table.flatten(-2)


def _floor_log2(count: Tensor) -> Tensor:
    return (count.float().view(torch.int32) >> 23) - 127


def _both_ends(table: Tensor, size: int, start: Tensor, stop: Tensor, level: Tensor) -> Tensor:
    """Maximum of the first and the last 2**level entries of `[start, stop)`."""
    row = level * size
    first = table.gather(-1, (row + start).long())
    return torch.maximum(first, table.gather(-1, (row + stop - (1 << level)).long()))


def window_argmax(values: Tensor, start: Tensor, stop: Tensor, max_width: int) -> Tensor:
    """Index of the largest of `values[..., start:stop]`: `(..., bins)`, int32 `(..., windows)` -> the same.

    Values are non-negative, so their bit patterns sort as they do. The lowest bits are traded for the
    bin number, which lets a plain vectorised maximum carry the index along. Each window is then covered
    by four table entries: two at its ends, two over the whole blocks inside it.
    """
    size = values.shape[-1]
    max_width = min(max_width, size)
    index_mask = (1 << max_width.bit_length()) - 1
    integer = torch.int64 if values.dtype == torch.float64 else torch.int32
    keys = values.detach().view(integer) | index_mask
    keys -= torch.arange(size, dtype=integer, device=values.device) & index_mask
    fine = _sliding_maxima(keys, _BLOCK_BITS + 1)
    best = _both_ends(fine, size, start, stop, _floor_log2(stop - start).clamp_max(_BLOCK_BITS))
    if max_width > 2 * _BLOCK:
        blocks = size // _BLOCK
        block_maxima = fine[..., _BLOCK_BITS * size :: _BLOCK][..., :blocks]
        coarse = _sliding_maxima(block_maxima, (max_width // _BLOCK).bit_length())
        first = ((start + _BLOCK - 1) >> _BLOCK_BITS).clamp_max(blocks - 1)
        last = torch.maximum(stop >> _BLOCK_BITS, first + 1)
        inside = _both_ends(coarse, blocks, first, last, _floor_log2(last - first))
        best = torch.maximum(best, inside * (stop - start > 2 * _BLOCK))
    return start + ((~best - start) & index_mask).int()
