"""What the kernels share: compiling, threads, and functions of scalars and lanes alike."""

import functools
import os
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from torchtimbre.kernels.cpu.cache import CheckedCacheFile
from torchtimbre.kernels.cpu.lanes import LANES, bits, from_bits, rounded, to_float, to_int, where

F = np.float32
# NaN and infinity keep their meaning, but sums may be reordered, which lets them be vectorised.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "reassoc", "arcp", "nsz"}, "error_model": "numpy"}
_WORTH_A_THREAD = 500_000  # elementary steps, each of about a nanosecond
inline = numba.njit(forceinline=True, **_OPTIONS)


@functools.cache
def _checksum() -> int:
    return zlib.crc32(b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py"))))


def kernel(function: Callable[..., Any]) -> Any:
    # Numba's cache notices changes to a kernel's own file only, so its name there must tell of the others.
    function.__qualname__ += f"_{_checksum():08x}"
    try:
        compiled: Any = numba.njit(nogil=True, cache=True, **_OPTIONS)(function)
    except RuntimeError:  # there is nowhere to write the cache
        return numba.njit(nogil=True, **_OPTIONS)(function)
    cache = compiled._cache
    cache._cache_file = CheckedCacheFile(cache.cache_path, cache._impl.filename_base)
    return compiled


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


def in_panels(matrix: Tensor) -> np.ndarray:
    """`(rows, columns)` -> `(panels, rows, LANES)`, each with `LANES` columns. The last is padded with zeros."""
    values, (rows, columns) = matrix.detach().numpy(), matrix.shape
    if columns % LANES:
        values = np.concatenate([values, np.zeros((rows, -columns % LANES), F)], 1)
    return values.reshape(rows, -1, LANES).transpose(1, 0, 2).copy()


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


@inline
def at_least(x: Any, low: Any) -> Any:
    """NaN stays NaN, as in `clamp_min`."""
    return where(x < low, low, x)


@inline
def at_most(x: Any, high: Any) -> Any:
    return where(x > high, high, x)


@inline
def exp(x: Any) -> Any:
    """For x ≤ 0: a power of two, times a series for the rest. It stops at 1e-26, far from the slow subnormals."""
    doublings = at_least(x, F(-60)) * F(1.44269504)
    whole = rounded(doublings)
    r = (doublings - whole) * F(0.69314718)
    series = F(1) + r * (F(1) + r * (F(1 / 2) + r * (F(1 / 6) + r * (F(1 / 24) + r * (F(1 / 120) + r * F(1 / 720))))))
    return series * from_bits((to_int(whole) + 127) << 23)


@inline
def log(x: Any) -> Any:
    """For normal x > 0: its exponent, and 2·atanh((m - 1) / (m + 1)) for its mantissa m, from √½ to √2."""
    exponent = (bits(x) - 0x3F3504F3) >> 23
    mantissa = from_bits(bits(x) - (exponent << 23))
    s = (mantissa - F(1)) / (mantissa + F(1))
    q = s * s
    value = to_float(exponent) * F(0.69314718) + s * (F(2) + q * (F(2 / 3) + q * (F(2 / 5) + q * F(2 / 7))))
    return where(x < F(np.inf), value, x)


@inline
def cos_and_sin(angle: Any) -> Any:
    """For angles from 0 to π, by their series around π/2."""
    x = F(np.pi / 2) - angle
    q = x * x
    odd = F(1 / 120) + q * (F(-1 / 5040) + q * (F(1 / 362880) + q * F(-1 / 39916800)))
    even = F(1 / 24) + q * (F(-1 / 720) + q * (F(1 / 40320) + q * (F(-1 / 3628800) + q * F(1 / 479001600))))
    return x * (F(1) + q * (F(-1 / 6) + q * odd)), F(1) + q * (F(-1 / 2) + q * even)
