"""Finding each harmonic's peak while its frame is in cache.

A block's arrays are `(harmonics, LANES)`. Each lane is one source in one frame, so no step sums across lanes.
The search alone turns them to the bins of one window.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtimbre.kernels.cpu.lanes import (
    LANES,
    bits,
    first_lane,
    lane_max,
    lane_numbers,
    load,
    store,
    to_float,
    to_int,
    where,
)
from torchtimbre.kernels.cpu.machine import F, array, at_least, at_most, in_threads, inline, kernel, log

DB_PER_NEPER = F(20 / np.log(10))
FLOOR = F(1e-12)
STEEPEST_DB = F(30)
_UNDER_NYQUIST = F(1 - 1e-5)
# The rows of a block's reading.
LEFT, CENTRE, RIGHT, IS_PEAK, BIN, OFFSET, LEVEL, PRESENT = range(8)
READING = 8
# The rows of its windows.
_LOW, _HIGH, _NEAREST, _BEST = range(4)


@inline
def _strongest(bins: Any, first: int, stop: int) -> Any:
    """The place of the first maximum in `bins[first:stop]`. Magnitudes sort as their bits do, with NaN on top."""
    best, highest = first, -1
    if stop + LANES > len(bins):
        for k in range(first, stop):
            best, highest = (k, bits(bins[k])) if bits(bins[k]) > highest else (best, highest)
        return best
    while first < stop:
        keys = where(lane_numbers() < stop - first, bits(load(bins, first)), -1)
        top = lane_max(keys)
        best, highest = (first + first_lane(keys == top), top) if top > highest else (best, highest)
        first += LANES
    return best


@kernel
def _window_argmax(values: Any, start: Any, stop: Any, best: Any, first: int, last: int) -> None:
    bins = values.ravel()
    for frame in range(first, last):
        row = frame * values.shape[1]
        for k in range(start.shape[1]):
            best[frame, k] = _strongest(bins, row + start[frame, k], row + stop[frame, k]) - row


def window_argmax(values: Tensor, start: Tensor, stop: Tensor, max_width: int) -> Tensor:
    best = start.new_empty(start.shape)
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


@inline
def _place_windows(steps: Any, top: int, tolerance: Any, windows: Any, reading: Any) -> int:
    """Where to look for each harmonic. Returns how many harmonics any lane has."""
    for h in range(reading.shape[1]):
        is_present = (steps > 0) & (steps * F(h + 1) < F(top) * _UNDER_NYQUIST)
        if first_lane(is_present) == LANES:
            return h
        position = where(is_present, steps * F(h + 1), F(0))
        reach, rounded = at_most(position * tolerance, where(is_present, F(0.5) * steps, F(0))), position + F(0.5)
        store(windows, (_LOW, h), at_most(at_least(to_int(rounded - reach) - 1, 0), top - 2))
        store(windows, (_HIGH, h), at_most(at_least(to_int(rounded + reach) + 1, 2), top))
        store(windows, (_NEAREST, h), at_most(at_least(to_int(rounded), 1), top - 1))
        store(reading, (PRESENT, h), where(is_present, F(1), F(0)))
        store(reading, (OFFSET, h), position)
    return reading.shape[1]


@kernel
def read_block(spectrum: Any, steps: Any, sources: int, first: int, stop: int, tolerance: Any, reading: Any) -> int:
    """Fill `reading` for the items `first` to `stop`, whose F0s in bins are `steps`, or 0 for silence.

    Returns how many harmonics any of them has. Those after are only marked absent.
    """
    bins, windows = spectrum.ravel(), np.zeros((4, reading.shape[1], LANES), np.int32)
    harmonics = _place_windows(steps, spectrum.shape[1] - 1, tolerance, windows, reading)
    reading[PRESENT, harmonics:] = 0
    for lane in range(stop - first):
        row = (first + lane) // sources * spectrum.shape[1]
        for h in range(harmonics if reading[PRESENT, 0, lane] else 0):
            windows[_BEST, h, lane] = (
                _strongest(bins, row + windows[_LOW, h, lane], row + windows[_HIGH, h, lane] + 1) - row
            )
    for h in range(harmonics):
        best = load(windows, (_BEST, h))
        is_peak = (best > load(windows, (_LOW, h))) & (best < load(windows, (_HIGH, h)))
        store(windows, (_BEST, h), where(is_peak, best, load(windows, (_NEAREST, h))))
        store(reading, (IS_PEAK, h), where(is_peak, F(1), F(0)))
    for lane in range(stop - first):
        row = (first + lane) // sources * spectrum.shape[1]
        for h in range(harmonics):
            left = np.uint64(row + windows[_BEST, h, lane] - 1)
            for side in range(3):
                reading[LEFT + side, h, lane] = bins[left + np.uint64(side)]
    for h in range(harmonics):
        middle, level = to_float(load(windows, (_BEST, h))), decibels(load(reading, (CENTRE, h)))
        slope, curvature = parabola(decibels(load(reading, (LEFT, h))), level, decibels(load(reading, (RIGHT, h))))
        vertex = at_most(at_least(slope / at_least(curvature, F(1e-6)), F(-0.5)), F(0.5))
        offset = where(load(reading, (IS_PEAK, h)) > 0, vertex, load(reading, (OFFSET, h)) - middle)
        store(reading, (BIN, h), middle)
        store(reading, (OFFSET, h), offset)
        store(reading, (LEVEL, h), level + offset * (slope - F(0.5) * curvature * offset))
    return harmonics


@inline
def steps_of(spacing: Any, first: int, stop: int) -> Any:
    """The items `first` to `stop` of `padded(spacing)`, and silence in the other lanes."""
    return where(lane_numbers() < stop - first, load(spacing, first), F(0))


def padded(spacing: Tensor) -> np.ndarray:
    return np.concatenate([array(spacing).ravel(), np.zeros(LANES, F)])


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
        read_block(spectrum, steps_of(spacing, start, end), sources, start, end, tolerance, reading)
        for lane in range(end - start):
            for h in range(level.shape[1]):
                position[start + lane, h] = reading[BIN, h, lane] + reading[OFFSET, h, lane]
                level[start + lane, h], mask[start + lane, h] = reading[LEVEL, h, lane], reading[PRESENT, h, lane] != 0


def read_peaks(
    spectrum: Tensor, spacing: Tensor, sounding: Tensor, harmonics: int, tolerance: float
) -> tuple[Tensor, ...]:
    rows, sources = array(spectrum).reshape(-1, spectrum.shape[-1]), spacing.shape[-2]
    results = [
        spectrum.new_empty(*spacing.shape[:-1], harmonics, dtype=dtype)
        for dtype in (torch.float32, torch.float32, torch.bool)
    ]
    arguments = (
        rows,
        padded(spacing * sounding),
        sources,
        F(tolerance),
        *(x.view(-1, harmonics).numpy() for x in results),
    )
    in_threads(lambda *span: _read(*arguments, *span), len(rows), 20 * sources * harmonics)
    return tuple(results)
