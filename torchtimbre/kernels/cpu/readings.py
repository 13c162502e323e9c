"""The costly steps of a note's patch, a row at a time. Their inner loops are plain enough for Numba to vectorise."""

from typing import Any

import numpy as np
from torch import Tensor

from torchtimbre.kernels.cpu.lanes import rounded, to_int, where
from torchtimbre.kernels.cpu.machine import F, array, at_least, at_most, cos_and_sin, in_threads, kernel
from torchtimbre.kernels.readings import FAINTEST


def _rows(tensor: Tensor) -> np.ndarray:
    return array(tensor).reshape(-1, tensor.shape[-1])


@kernel
def _nearest_bins(magnitude: Any, places: Any, values: Any, first: int, stop: int) -> None:
    top = F(magnitude.shape[1] - 1)
    for row in range(np.uint64(first), np.uint64(stop)):
        for point in range(np.uint64(places.shape[1])):
            place = places[row, point]
            nearest = where(place > F(0), at_most(place + F(0.5), top), F(0))
            values[row, point] = magnitude[row, np.uint32(to_int(nearest))]


def bin_levels(magnitude: Tensor, places: Tensor) -> Tensor:
    values = places.new_empty(places.shape)
    arrays = _rows(magnitude), _rows(places), _rows(values)
    in_threads(lambda *span: _nearest_bins(*arrays, *span), len(arrays[0]), 2 * places.shape[-1])
    return values.clamp_min_(FAINTEST).log_()


@kernel
def _rivals(series: Any, rivals: Any, tolerance: Any, overlap: Any, claimant: Any, first: int, stop: int) -> None:
    strongest = np.empty(series.shape[1], F)
    for row in range(first, stop):
        own = series[row]
        nearest = overlap[row]
        winner = claimant[row]
        strongest[:] = 0
        for rival in rivals[row]:
            for h in range(len(own) if rival > 0 else 0):
                number = at_least(rounded(own[h] / rival), F(1))
                near = F(1) / (F(1) + ((own[h] - number * rival) / tolerance) ** 4)
                nearest[h] = at_least(nearest[h], near)
                winner[h] = where(near / number > strongest[h], rival, winner[h])
                strongest[h] = at_least(strongest[h], near / number)


def nearest_rivals(series: Tensor, rivals: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    overlap = series.new_zeros(series.shape)
    claimant = series.new_zeros(series.shape)
    arguments = _rows(series), _rows(rivals), F(tolerance), _rows(overlap), _rows(claimant)
    in_threads(lambda *span: _rivals(*arguments, *span), len(arguments[0]), 5 * series.shape[-1])
    return overlap, claimant


@kernel
def _cosine_sums(angle: Any, weight: Any, sums: Any, first: int, stop: int) -> None:
    """By Chebyshev's recurrence: cos((k + 1)θ) = 2·cos(θ)·cos(kθ) - cos((k - 1)θ)."""
    points = angle.shape[1]
    cosine = np.empty(points, F)
    earlier = np.empty(points, F)
    term = np.empty(points, F)
    for row in range(first, stop):
        for point in range(points):
            cosine[point] = cos_and_sin(angle[row, point])[0]
            term[point] = weight[row, point]
            earlier[point] = weight[row, point] * cosine[point]
        for k in range(sums.shape[1]):
            total = F(0)
            for point in range(points):
                total += term[point]
                later = F(2) * cosine[point] * term[point] - earlier[point]
                earlier[point] = term[point]
                term[point] = later
            sums[row, k] = total


def cosine_sums(angle: Tensor, weight: Tensor, order: int) -> Tensor:
    sums = angle.new_empty(*angle.shape[:-1], order)
    arrays = _rows(angle), _rows(weight), _rows(sums)
    in_threads(lambda *span: _cosine_sums(*arrays, *span), len(arrays[0]), order * angle.shape[-1] // 2)
    return sums
