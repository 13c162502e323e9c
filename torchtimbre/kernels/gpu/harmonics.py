"""Picking and reading each harmonic's peak. A program is one source in one frame."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

DB = tl.constexpr(20 / math.log(10))
UNDER_NYQUIST = tl.constexpr(1 - 1e-5)


@triton.jit
def at_least(value: tl.tensor, floor: tl.tensor) -> tl.tensor:
    """NaN stays NaN, as in `clamp_min`. `tl.maximum` does not promise that."""
    return tl.where(value < floor, floor, value)


@triton.jit
def pick(spectrum: tl.tensor, stride: int, bins: int, position: tl.tensor, reach: tl.tensor, used: tl.tensor) -> tuple:
    """The bin to read for each harmonic, and whether it is a peak."""
    first = tl.minimum(tl.maximum((position + 0.5 - reach).to(tl.int32) - 1, 0), bins - 3)
    last = tl.minimum(tl.maximum((position + 0.5 + reach).to(tl.int32) + 1, 2), bins - 1)
    best = first
    strongest = tl.full(position.shape, -1.0, tl.float32)
    at = first
    while tl.max(tl.where(used, last - at, -1), 0) >= 0:
        value = tl.load(spectrum + at.to(tl.int64) * stride, used & (at <= last), -1.0)
        value = tl.where(value != value, float("inf"), value)  # the reference ranks NaN first
        best = tl.where(value > strongest, at, best)
        strongest = tl.maximum(value, strongest)
        at += 1
    is_peak = (best > first) & (best < last)
    return tl.where(is_peak, best, tl.minimum(tl.maximum((position + 0.5).to(tl.int32), 1), bins - 2)), is_peak


@triton.jit
def _decibels(address: tl.tensor, used: tl.tensor) -> tl.tensor:
    return tl.log(at_least(tl.load(address, used, 1.0), 1e-12)) * DB


@triton.jit
def peaks_kernel(
    spectra: tl.tensor,
    spacings: tl.tensor,
    positions: tl.tensor,
    levels: tl.tensor,
    present: tl.tensor,
    bins: int,
    sources: int,
    harmonics: int,
    tolerance: float,
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    h = tl.arange(0, BLOCK)
    # One copy a harmonic, since the interpreter cannot broadcast a comparison of scalars.
    spacing = tl.load(spacings + row + 0 * h)
    position = spacing * (h + 1).to(tl.float32)
    used = (spacing > 0) & (position < (bins - 1) * UNDER_NYQUIST) & (h < harmonics)
    position = tl.where(used, position, 1.0)

    spectrum = spectra + row // sources * bins
    middle, is_peak = pick(spectrum, 1, bins, position, tl.minimum(position * tolerance, spacing / 2), used)
    centre = _decibels(spectrum + middle, used)
    left = at_least(_decibels(spectrum + middle - 1, used), centre - 30)
    right = at_least(_decibels(spectrum + middle + 1, used), centre - 30)
    slope = (right - left) / 2
    curvature = 2 * centre - left - right
    vertex = tl.minimum(tl.maximum(slope / tl.maximum(curvature, 1e-6), -0.5), 0.5)
    offset = tl.where(is_peak, vertex, position - middle)

    place = row * harmonics + h
    tl.store(positions + place, middle + offset, h < harmonics)
    tl.store(levels + place, centre + offset * (slope - 0.5 * curvature * offset), h < harmonics)
    tl.store(present + place, used.to(tl.float32), h < harmonics)


def read_peaks(
    spectrum: Tensor, spacing: Tensor, sounding: Tensor, harmonics: int, tolerance: float
) -> tuple[Tensor, ...]:
    position, level, present = spectrum.new_empty(3, *spacing.shape[:-1], harmonics)
    peaks_kernel[(spacing.numel(),)](
        spectrum.contiguous(),
        torch.where(sounding, spacing, 0).contiguous(),
        position,
        level,
        present,
        spectrum.shape[-1],
        spacing.shape[-2],
        harmonics,
        tolerance,
        BLOCK=max(triton.next_power_of_2(harmonics), 32),
        num_warps=1,
    )
    return position, level, present > 0
