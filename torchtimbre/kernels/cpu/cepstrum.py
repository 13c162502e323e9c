"""From a spectrum to each source's cepstrum in one go. No table of candidates or cosines is ever stored.

Arrays are laid out as in `harmonics`. Cosines come from turning a unit vector by the harmonic's angle.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtimbre.kernels.cpu.harmonics import (
    BIN,
    CENTRE,
    DB_PER_NEPER,
    FLOOR,
    IS_PEAK,
    LEFT,
    LEVEL,
    OFFSET,
    PRESENT,
    READING,
    RIGHT,
    STEEPEST_DB,
    decibels,
    padded,
    parabola,
    read_block,
    steps_of,
)
from torchtimbre.kernels.cpu.lanes import LANES, load, spread, store, where
from torchtimbre.kernels.cpu.machine import (
    F,
    array,
    at_least,
    at_most,
    cos_and_sin,
    exp,
    in_threads,
    inline,
    kernel,
    log,
)

_TOLERANCE = F(2 ** (50 / 1200) - 1)
_RANGE_DB = F(100)
# The rows of a block's points. _ENERGY is each harmonic's part in its source's energy, before weighting.
_WEIGHT, _LEVEL, _ENERGY, _COS, _SIN, _X, _Y = range(7)
_POINTS = 7


@kernel
def _load_points(inputs: Any, first: int, stop: int, reading: Any, points: Any) -> int:
    """Each harmonic's weight, normalised level and angle, for the items `first` to `stop`. Returns how many."""
    spectrum, spacing, weights, sources, mel_per_bin, reference_db = inputs
    steps, top_bin = steps_of(spacing, first, stop), F(spectrum.shape[1] - 1)
    harmonics = read_block(spectrum, steps, sources, first, stop, _TOLERANCE, reading)
    for lane in range(stop - first if len(weights) else 0):
        for h in range(harmonics):
            if reading[PRESENT, h, lane] != 0:
                reading[PRESENT, h, lane] = weights[first + lane, h] if weights[first + lane, h] > 0 else F(0)
    top, total = spread(F(-300)), spread(F(0))
    for h in range(harmonics):
        top = where(load(reading, (PRESENT, h)) > 0, at_least(top, load(reading, (LEVEL, h))), top)
    for h in range(harmonics):
        weight = load(reading, (PRESENT, h))
        energy = where(weight > 0, exp((load(reading, (LEVEL, h)) - top) * (F(2) / DB_PER_NEPER)), F(0))
        store(points, (_ENERGY, h), energy)
        total += energy * weight
    total = at_least(total, F(1e-20))
    top, share = top + F(0.5) * DB_PER_NEPER * log(total), F(1) / total
    per_mel = F(np.pi) / log(F(1) + top_bin * mel_per_bin)
    for h in range(harmonics):
        weight, level = load(reading, (PRESENT, h)), load(reading, (LEVEL, h))
        store(points, (_WEIGHT, h), weight)
        store(points, (_ENERGY, h), load(points, (_ENERGY, h)) * share)
        store(points, (_LEVEL, h), where(weight > 0, at_least(level - top, -_RANGE_DB) + reference_db, F(0)))
        position = at_most(steps * F(h + 1), top_bin)
        angle = log(F(1) + position * mel_per_bin) * per_mel if mel_per_bin > 0 else position * (F(np.pi) / top_bin)
        cosine, sine = cos_and_sin(angle)
        store(points, (_COS, h), cosine)
        store(points, (_SIN, h), sine)
    return harmonics


@inline
def _turn(x: Any, y: Any, cosine: Any, sine: Any) -> Any:
    return x * cosine - y * sine, x * sine + y * cosine


@kernel
def _cosine_sums(points: Any, harmonics: int, with_levels: bool, sums: Any) -> None:
    """`sums[k]` = Σ weight·level·cos kθ over the harmonics, or the same without the levels."""
    for h in range(harmonics):
        weight = load(points, (_WEIGHT, h))
        store(points, (_X, h), weight * load(points, (_LEVEL, h)) if with_levels else weight)
        store(points, (_Y, h), F(0))
    for k in range(0, len(sums), 2):
        even = odd = spread(F(0))
        for h in range(harmonics):
            x, cosine, sine = load(points, (_X, h)), load(points, (_COS, h)), load(points, (_SIN, h))
            next_x, next_y = _turn(x, load(points, (_Y, h)), cosine, sine)
            even, odd = even + x, odd + next_x
            x, y = _turn(next_x, next_y, cosine, sine)
            store(points, (_X, h), x)
            store(points, (_Y, h), y)
        store(sums, k, even)
        if k + 1 < len(sums):
            store(sums, k + 1, odd)


@kernel
def _solve(moments: Any, sums: Any, regularization: float, gram: Any) -> None:
    """Replace the projections `sums` by the regularised cepstrum times its basis's scale, by elimination."""
    order, if_silent = len(sums), where(load(moments, 0) == 0, F(0.5), F(0))
    for j in range(order):
        for k in range(j, order):
            store(gram, (j, k), F(0.5) * (load(moments, k - j) + load(moments, k + j)))
        store(gram, (j, j), load(gram, (j, j)) + F(regularization * (2 * np.pi * j) ** 2 / 2) + if_silent)
    for j in range(order):
        for i in range(j + 1, order):
            factor = load(gram, (j, i)) / load(gram, (j, j))
            for k in range(i, order):
                store(gram, (i, k), load(gram, (i, k)) - factor * load(gram, (j, k)))
            store(sums, i, load(sums, i) - factor * load(sums, j))
    for j in range(order - 1, -1, -1):
        rest = load(sums, j)
        for k in range(j + 1, order):
            rest -= load(gram, (j, k)) * load(sums, k)
        store(sums, j, rest / load(gram, (j, j)))


@kernel
def _forward(inputs: Any, harmonics: int, regularization: float, out: Any, first: int, stop: int) -> None:
    order, sources = out.shape[1], inputs[3]
    reading, points = np.ones((READING, harmonics, LANES), F), np.zeros((_POINTS, harmonics, LANES), F)
    sums, moments = np.empty((order, LANES), F), np.empty((2 * order - 1, LANES), F)
    gram = np.empty((order if regularization else 0, order, LANES), F)
    scale = F(np.sqrt(0.5) if regularization else np.sqrt(2))
    for start in range(first * sources, stop * sources, LANES):
        end = min(start + LANES, stop * sources)
        present = _load_points(inputs, start, end, reading, points)
        _cosine_sums(points, present, True, sums)
        if regularization:
            _cosine_sums(points, present, False, moments)
            _solve(moments, sums, regularization, gram)
        for lane in range(end - start):
            for k in range(order):
                out[start + lane, k] = sums[k, lane] * (scale if k else F(1))


@inline
def _to_spectrum(by_level: Any, reading: Any, h: int, lane: int, by_row: Any) -> Any:
    """Pass a level's gradient back through its parabola into `by_row`. Returns that of the harmonic's position."""
    left, centre, right, offset = (
        reading[LEFT, h, lane],
        reading[CENTRE, h, lane],
        reading[RIGHT, h, lane],
        reading[OFFSET, h, lane],
    )
    left_db, centre_db, right_db = decibels(left), decibels(centre), decibels(right)
    # At a free vertex the level does not change with the offset, and a clamped one does not move.
    by_left = F(0.5) * offset * (offset - F(1)) if left_db >= centre_db - STEEPEST_DB else F(0)
    by_right = F(0.5) * offset * (offset + F(1)) if right_db >= centre_db - STEEPEST_DB else F(0)
    middle, scale = int(reading[BIN, h, lane]), by_level * DB_PER_NEPER
    by_row[middle - 1] += scale * by_left / left if left >= FLOOR else F(0)
    by_row[middle] += scale * (F(1) - by_left - by_right) / centre if centre >= FLOOR else F(0)
    by_row[middle + 1] += scale * by_right / right if right >= FLOOR else F(0)
    slope, curvature = parabola(left_db, centre_db, right_db)
    return F(0) if reading[IS_PEAK, h, lane] != 0 else by_level * (slope - curvature * offset)


@kernel
def _backward(
    inputs: Any, grad: Any, by_spectrum: Any, by_spacing: Any, by_weights: Any, first: int, stop: int
) -> None:
    spectrum, spacing, _, sources, mel_per_bin, reference_db = inputs
    most, order, top_bin = by_weights.shape[1], grad.shape[1], F(spectrum.shape[1] - 1)
    reading, points = np.ones((READING, most, LANES), F), np.zeros((_POINTS, most, LANES), F)
    incoming = np.zeros((order, LANES), F)
    curve, steepness = np.empty((most, LANES), F), np.empty((most, LANES), F)
    per_mel = F(np.pi) / log(F(1) + top_bin * mel_per_bin)
    for start in range(first * sources, stop * sources, LANES):
        end = min(start + LANES, stop * sources)
        harmonics = _load_points(inputs, start, end, reading, points)
        for lane in range(end - start):
            for k in range(order):
                incoming[k, lane] = grad[start + lane, k] * F(np.sqrt(2) if k else 1)
        # The curve that the incoming gradient stands for, and its slope, at each harmonic.
        for h in range(harmonics):
            x, cosine, sine = spread(F(1)), load(points, (_COS, h)), load(points, (_SIN, h))
            y = value = slope = spread(F(0))
            for k in range(order):
                value, slope = value + load(incoming, k) * x, slope - F(k) * load(incoming, k) * y
                x, y = _turn(x, y, cosine, sine)
            store(curve, h, value)
            store(steepness, h, slope)
        for item in range(start, end):
            lane, by_total, by_row = item - start, F(0), by_spectrum[item // sources]
            for h in range(harmonics):
                is_free = points[_LEVEL, h, lane] > reference_db - _RANGE_DB
                by_total -= points[_WEIGHT, h, lane] * curve[h, lane] * F(is_free)
            for h in range(harmonics):
                weight, level, energy = points[_WEIGHT, h, lane], points[_LEVEL, h, lane], points[_ENERGY, h, lane]
                if weight > 0:
                    by_weights[item, h] = level * curve[h, lane] + by_total * F(0.5) * DB_PER_NEPER * energy
                    by_level = weight * (curve[h, lane] * F(level > reference_db - _RANGE_DB) + by_total * energy)
                    position = spacing[item] * F(h + 1)
                    turning = (
                        per_mel * mel_per_bin / (F(1) + position * mel_per_bin)
                        if mel_per_bin > 0
                        else F(np.pi) / top_bin
                    )
                    by_position = weight * level * steepness[h, lane] * turning + _to_spectrum(
                        by_level, reading, h, lane, by_row
                    )
                    by_spacing[item] += F(h + 1) * by_position


def _inputs(
    magnitude: Tensor, f0: Tensor, weights: Tensor | None, sample_rate: float, reference_db: float, mel: bool
) -> Any:
    """With the frames first, and the sources of a frame side by side."""
    hz_per_bin = sample_rate / 2 / (magnitude.shape[-2] - 1)
    spacing = torch.where((f0 > 0) & (f0 < math.inf), f0 / hz_per_bin, 0)
    rows = np.empty((0, 0), F) if weights is None else array(weights.movedim(-1, -3)).reshape(-1, weights.shape[-2])
    spectrum = array(magnitude.mT).reshape(-1, magnitude.shape[-2])
    return spectrum, padded(spacing.mT), rows, f0.shape[-2], F(mel * hz_per_bin / 700), F(reference_db)


def _cepstra(inputs: Any, f0: Tensor, order: int, harmonics: int, regularization: float) -> Tensor:
    out = f0.new_empty(*f0.mT.shape, order)
    arguments = inputs, harmonics, float(regularization), out.view(-1, order).numpy()
    in_threads(lambda *span: _forward(*arguments, *span), len(inputs[0]), 25 * f0.shape[-2] * harmonics)
    return out.movedim(-3, -1)


def source_udc(
    magnitude: Tensor,
    f0: Tensor,
    weights: Tensor | None,
    sample_rate: float,
    order: int,
    harmonics: int,
    reference_db: float,
    mel: bool,
) -> Tensor:
    return _cepstra(_inputs(magnitude, f0, weights, sample_rate, reference_db, mel), f0, order, harmonics, 0)


def source_dc(
    magnitude: Tensor,
    f0: Tensor,
    weights: Tensor | None,
    sample_rate: float,
    order: int,
    harmonics: int,
    reference_db: float,
    regularization: float,
) -> Tensor:
    """Only with a `regularization`."""
    return _cepstra(
        _inputs(magnitude, f0, weights, sample_rate, reference_db, False), f0, order, harmonics, regularization
    )


def source_udc_backward(
    grad: Tensor,
    magnitude: Tensor,
    f0: Tensor,
    weights: Tensor,
    sample_rate: float,
    order: int,
    harmonics: int,
    reference_db: float,
    mel: bool,
) -> tuple[Tensor, ...]:
    inputs, hz_per_bin = (
        _inputs(magnitude, f0, weights, sample_rate, reference_db, mel),
        sample_rate / 2 / (magnitude.shape[-2] - 1),
    )
    by_spectrum, by_spacing, by_weights = (
        f0.new_zeros(shape) for shape in (magnitude.mT.shape, f0.mT.shape, (*f0.mT.shape, harmonics))
    )
    results = by_spectrum.view(inputs[0].shape), by_spacing.view(-1), by_weights.view(-1, harmonics)
    arguments = inputs, array(grad.movedim(-1, -3)).reshape(-1, order), *(x.numpy() for x in results)
    in_threads(lambda *span: _backward(*arguments, *span), len(inputs[0]), 60 * f0.shape[-2] * harmonics)
    return by_spectrum.mT, by_spacing.mT / hz_per_bin, by_weights.movedim(-3, -1)
