"""YIN, with each block of samples transformed once, however many frames it lies in.

A frame is a few blocks, and its autocorrelation is the sum of the correlations between them.
"""

import math
from typing import Any

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from torchtimbre.kernels.cpu.machine import F, array, in_threads, kernel

_FRAMES = 48  # whose spectra stay in cache
_SMALLEST_BLOCK, _MOST_BLOCKS = 64, 8


@kernel
def _products(spectra: Any, blocks: int, stride: int, out: Any) -> None:
    """`out[frame, d]` gets the spectrum of the lags from d blocks to d + 1. Bins are (real, imaginary) pairs."""
    size = spectra.shape[1]
    sign = np.ones(size, F)
    sign[2::4], sign[3::4] = -1, -1  # a delay of one block
    # For each block and distance: its correlation with the block that far on, and that with the next one added.
    near, both = np.zeros((2, len(spectra), out.shape[1] + 1, size), F)
    for block in range(len(spectra)):
        for distance in range(min(out.shape[1] + 1, blocks, len(spectra) - block)):
            a, b, product = spectra[block], spectra[block + distance], near[block, distance]
            for k in range(size // 2):
                product[2 * k] = a[2 * k] * b[2 * k] + a[2 * k + 1] * b[2 * k + 1]
                product[2 * k + 1] = a[2 * k] * b[2 * k + 1] - a[2 * k + 1] * b[2 * k]
        for distance in range(out.shape[1]):
            own, following, total = near[block, distance], near[block, distance + 1], both[block, distance]
            for k in range(size):
                total[k] = own[k] + sign[k] * following[k]
    for frame in range(len(out)):
        for distance in range(out.shape[1]):
            last, total = frame * stride + blocks - 1 - distance, out[frame, distance]
            own = near[last, distance]
            for k in range(size):
                total[k] = own[k]
            for block in range(frame * stride, last):
                part = both[block, distance]
                for k in range(size):
                    total[k] += part[k]


@kernel
def _search(samples: Any, hop: int, correlation: Any, block: int, lags: Any, limits: Any, out: Any) -> None:
    (shortest, longest), (threshold, max_aperiodicity) = lags, limits
    curve = np.empty(longest + 1, F)
    for frame in range(len(out)):
        energy, leading, total, best, lag = correlation[frame, 0, 0], 0.0, 0.0, shortest, 1
        start, distance, within = samples[frame * hop :], 0, 1
        while lag <= longest:
            if within == block:
                distance, within = distance + 1, 0
            leading += start[lag - 1] * start[lag - 1]
            difference = F(2) * (energy - correlation[frame, distance, within]) - F(leading)
            total += difference
            curve[lag] = difference * F(lag) / F(total) if total > 1e-18 * lag else F(1)
            if lag > shortest:
                if curve[lag - 1] < threshold and curve[lag - 1] <= curve[lag]:
                    best = lag - 1
                    break
                best = lag if curve[lag] < curve[best] else best
            lag, within = lag + 1, within + 1
        shift = F(0)
        if shortest < best < longest:
            left, centre, right = curve[best - 1], curve[best], curve[best + 1]
            shift = min(max(F(0.5) * (left - right) / max(left + right - F(2) * centre, F(1e-12)), F(-1)), F(1))
        out[frame] = F(1) / (F(best) + shift) if curve[best] < max_aperiodicity else F(0)


def frequencies(
    audio: Tensor,
    frame_length: int,
    hop_length: int,
    shortest: int,
    longest: int,
    threshold: float,
    max_aperiodicity: float,
) -> Tensor:
    block = math.gcd(frame_length, hop_length)
    shares = block >= _SMALLEST_BLOCK and frame_length // block <= _MOST_BLOCKS and hop_length < frame_length
    block = block if shares else frame_length
    blocks, distances, frames = frame_length // block, longest // block + 1, audio.shape[-1] // hop_length + 1
    size = 2 * block if shares else scipy.fft.next_fast_len(block + longest, real=True)
    rows = array(audio).reshape(-1, audio.shape[-1])
    out, pieces = np.empty((len(rows), frames), F), -(-frames // _FRAMES)

    def run(first: int, stop: int) -> None:
        for row, piece in (divmod(number, pieces) for number in range(first, stop)):
            own = out[row, piece * _FRAMES : (piece + 1) * _FRAMES]
            start, samples = (
                piece * _FRAMES * hop_length - frame_length // 2,
                np.zeros((len(own) - 1) * hop_length + frame_length, F),
            )
            inside = rows[row, max(start, 0) : start + len(samples)]
            samples[max(-start, 0) :][: len(inside)] = inside
            cut = (
                samples.reshape(-1, block)
                if shares
                else np.lib.stride_tricks.sliding_window_view(samples, block)[::hop_length]
            )
            spectra = scipy.fft.rfft(cut, size).view(F)
            products = np.empty((len(own), distances, spectra.shape[1]), F)
            _products(spectra, blocks, hop_length // block if shares else 1, products)
            correlation = scipy.fft.irfft(products.view(np.complex64), size)
            _search(
                samples, hop_length, correlation, block, (shortest, longest), (F(threshold), F(max_aperiodicity)), own
            )

    in_threads(run, len(rows) * pieces, 4 * _FRAMES * frame_length)
    return torch.from_numpy(out).view(*audio.shape[:-1], 1, frames)
