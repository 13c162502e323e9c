"""Finding each harmonic's peak while its frame is in cache.

A block's arrays are `(harmonics, LANES)`. Each lane is one source in one frame, so every step but the search
runs in vector lanes with no sums across them.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtimbre.kernels.cpu.machine import F, array, at_least, at_most, bits, in_threads, inline, kernel, log

LANES = 64
DB_PER_NEPER = F(20 / np.log(10))
FLOOR = F(1e-12)
STEEPEST_DB = F(30)
# The rows of a block's reading.
LEFT, CENTRE, RIGHT, IS_PEAK, BIN, OFFSET, LEVEL, PRESENT = range(8)
READING = 8
_LAST_PLACE = 2**31 - 1


@inline
def _strongest(row: Any, first: int, stop: int) -> Any:
    """Magnitudes sort as their bits do, so a plain maximum of bits and place together finds it with no branch."""
    best: Any = 0
    for k in range(np.uint64(first), np.uint64(stop)):
        best = max(best, (np.int64(bits(row[k])) << 32) | (_LAST_PLACE - np.int64(k)))
    return first if best == 0 else _LAST_PLACE - (best & _LAST_PLACE)


@kernel
def _window_argmax(values: Any, start: Any, stop: Any, best: Any, first: int, last: int) -> None:
    for frame in range(first, last):
        row = values[frame]
        for k in range(start.shape[1]):
            best[frame, k] = _strongest(row, np.int64(start[frame, k]), stop[frame, k])


def window_argmax(values: Tensor, start: Tensor, stop: Tensor, max_width: int) -> Tensor:
    best = torch.empty(start.shape, dtype=start.dtype)
    arrays = [array(x).reshape(-1, x.shape[-1]) for x in (values, start, stop, best)]
    in_threads(lambda *span: _window_argmax(*arrays, *span), len(arrays[0]), 10 * start.shape[-1])
    return best


@inline
def decibels(magnitude: Any) -> Any:
    return DB_PER_NEPER * log(at_least(magnitude, FLOOR))


@inline
def parabola(left: Any, centre: Any, right: Any) -> Any:
    """Slope and negated curvature, from three levels in dB."""
    left, right = at_least(left, centre - STEEPEST_DB), at_least(right, centre - STEEPEST_DB)
    return F(0.5) * (right - left), F(2) * centre - left - right


@kernel
def read_block(spectrum: Any, spacing: Any, sources: int, first: int, stop: int, tolerance: Any, reading: Any) -> None:
    """Fill `reading` for the items `first` to `stop`. `spacing` is each item's F0 in bins, or 0 for silence."""
    top, harmonics = spectrum.shape[1] - 1, reading.shape[1]
    reading[PRESENT] = 0
    for item in range(first, stop):
        row, step, lane = spectrum[item // sources], spacing[item], item - first
        for h in range(harmonics if step > 0 else 0):
            position = step * F(h + 1)
            if not position < top:
                break
            reach, rounded = min(position * tolerance, F(0.5) * step), position + F(0.5)
            low, high = min(max(int(rounded - reach) - 1, 0), top - 2), min(max(int(rounded + reach) + 1, 2), top)
            best = _strongest(row, low, high + 1)
            is_peak = (best > low) & (best < high)
            middle = best if is_peak else min(max(int(rounded), 1), top - 1)
            reading[LEFT, h, lane], reading[RIGHT, h, lane] = row[np.uint64(middle - 1)], row[np.uint64(middle + 1)]
            reading[CENTRE, h, lane], reading[IS_PEAK, h, lane] = row[np.uint64(middle)], is_peak
            reading[BIN, h, lane], reading[OFFSET, h, lane], reading[PRESENT, h, lane] = middle, position - F(middle), 1
    flat = reading.reshape(READING, -1)
    lefts, centres, rights, peaks, offsets, levels = (
        flat[LEFT],
        flat[CENTRE],
        flat[RIGHT],
        flat[IS_PEAK],
        flat[OFFSET],
        flat[LEVEL],
    )
    for k in range(len(levels)):
        levels[k] = decibels(centres[k])
    for k in range(len(levels)):
        slope, curvature = parabola(decibels(lefts[k]), levels[k], decibels(rights[k]))
        vertex = at_most(at_least(slope / at_least(curvature, F(1e-6)), F(-0.5)), F(0.5))
        offset = vertex if peaks[k] != 0 else offsets[k]
        offsets[k], levels[k] = offset, levels[k] + offset * (slope - F(0.5) * curvature * offset)


@kernel
def _read(
    spectrum: Any,
    spacing: Any,
    sources: int,
    tolerance: Any,
    position: Any,
    level: Any,
    mask: Any,
    first: int,
    stop: int,
) -> None:
    reading = np.ones((READING, level.shape[1], LANES), F)
    for start in range(first * sources, stop * sources, LANES):
        end = min(start + LANES, stop * sources)
        read_block(spectrum, spacing, sources, start, end, tolerance, reading)
        for lane in range(end - start):
            for h in range(level.shape[1]):
                position[start + lane, h] = reading[BIN, h, lane] + reading[OFFSET, h, lane]
                level[start + lane, h], mask[start + lane, h] = reading[LEVEL, h, lane], reading[PRESENT, h, lane] != 0


def read_peaks(
    spectrum: Tensor, spacing: Tensor, sounding: Tensor, harmonics: int, tolerance: float
) -> tuple[Tensor, ...]:
    rows, sources = array(spectrum).reshape(-1, spectrum.shape[-1]), spacing.shape[-2]
    results = [
        torch.empty(*spacing.shape[:-1], harmonics, dtype=dtype) for dtype in (torch.float32, torch.float32, torch.bool)
    ]
    arguments = (
        rows,
        array(spacing * sounding).ravel(),
        sources,
        F(tolerance),
        *(x.view(-1, harmonics).numpy() for x in results),
    )
    in_threads(lambda *span: _read(*arguments, *span), len(rows), 20 * sources * harmonics)
    return tuple(results)
