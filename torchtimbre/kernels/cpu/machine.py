"""What the kernels share: compiling, threads, and functions that the compiler can put in vector lanes."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numba
import numpy as np
import torch
from numba.extending import intrinsic
from torch import Tensor

F = np.float32
# NaN and infinity keep their meaning, but sums may be reordered, which lets them be vectorised.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "reassoc", "arcp", "nsz"}, "error_model": "numpy"}
_WORTH_A_THREAD = 500_000  # elementary steps, each of about a nanosecond
_intrinsic: Any = intrinsic  # whose first argument callers do not pass
inline = numba.njit(inline="always", **_OPTIONS)


def kernel(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(nogil=True, cache=True, **_OPTIONS)(function)
    except RuntimeError:  # there is nowhere to write the cache
        return numba.njit(nogil=True, **_OPTIONS)(function)


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


@functools.cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(workers, "torchtimbre")


def in_threads(run: Callable[[int, int], Any], rows: int, steps_per_row: int) -> list[Any]:
    """`run(first, stop)` over all the rows, on as many threads as PyTorch uses."""
    count = max(min(torch.get_num_threads(), rows, rows * steps_per_row // _WORTH_A_THREAD), 1)
    own, *others = pairwise(rows * part // count for part in range(count + 1))
    futures = [_pool(os.getpid(), torch.get_num_threads()).submit(run, *span) for span in others]
    return [run(*own), *(future.result() for future in futures)]


@_intrinsic
def bits(context: Any, value: Any) -> Any:
    return numba.int32(numba.float32), lambda c, builder, _, args: builder.bitcast(
        args[0], c.get_value_type(numba.int32)
    )


@_intrinsic
def _from_bits(context: Any, value: Any) -> Any:
    return numba.float32(numba.int32), lambda c, builder, _, args: builder.bitcast(
        args[0], c.get_value_type(numba.float32)
    )


@inline
def at_least(x: Any, low: Any) -> Any:
    """NaN stays NaN, as in `clamp_min`."""
    return low if x < low else x


@inline
def at_most(x: Any, high: Any) -> Any:
    return high if x > high else x


@inline
def ordered(x: Any) -> Any:
    """An integer that sorts as the float does, and whose maximum the compiler will vectorise."""
    return np.int32(bits(x) ^ ((bits(x) >> 31) & 0x7FFFFFFF))


@inline
def unordered(key: Any) -> Any:
    return _from_bits(np.int32(key ^ ((key >> 31) & 0x7FFFFFFF)))


@inline
def exp(x: Any) -> Any:
    """For x ≤ 0: a power of two, times a series for the rest. It stops at 1e-26, far from the slow subnormals."""
    doublings = at_least(x, F(-60)) * F(1.44269504)
    whole = np.rint(doublings)
    r = (doublings - whole) * F(0.69314718)
    series = F(1) + r * (F(1) + r * (F(1 / 2) + r * (F(1 / 6) + r * (F(1 / 24) + r * (F(1 / 120) + r * F(1 / 720))))))
    return series * _from_bits(np.int32((np.int32(whole) + 127) << 23))


@inline
def log(x: Any) -> Any:
    """For normal x > 0: its exponent, and 2·atanh((m - 1) / (m + 1)) for its mantissa m, from √½ to √2."""
    exponent = np.int32((bits(x) - 0x3F3504F3) >> 23)
    mantissa = _from_bits(np.int32(bits(x) - (exponent << 23)))
    s = (mantissa - F(1)) / (mantissa + F(1))
    q = s * s
    value = F(exponent) * F(0.69314718) + s * (F(2) + q * (F(2 / 3) + q * (F(2 / 5) + q * F(2 / 7))))
    return value if x < F(np.inf) else x


@inline
def cos_and_sin(angle: Any) -> Any:
    """For angles from 0 to π, by their series around π/2."""
    x = F(np.pi / 2) - angle
    q = x * x
    odd = F(1 / 120) + q * (F(-1 / 5040) + q * (F(1 / 362880) + q * F(-1 / 39916800)))
    even = F(1 / 24) + q * (F(-1 / 720) + q * (F(1 / 40320) + q * (F(-1 / 3628800) + q * F(1 / 479001600))))
    return x * (F(1) + q * (F(-1 / 6) + q * odd)), F(1) + q * (F(-1 / 2) + q * even)
