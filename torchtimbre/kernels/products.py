"""Matrix products that keep float32's digits, even where the user lets PyTorch trade them for speed.

No setting is ever changed, so nothing can be left changed, and other threads are not disturbed.
"""

import torch
from torch import Tensor

_SPLITTER = 2**13 + 1  # leaves the 11 leading bits, which TF32 keeps


def _reduced_formats(tensor: Tensor) -> set[str]:
    """What its products may be rounded to. A GPU's never are to what only the CPU is allowed."""
    backends = {"cuda": torch.backends.cuda.matmul, "cpu": torch.backends.mkldnn.matmul}  # type: ignore[attr-defined]
    own = [backends["cuda"]] if tensor.is_cuda else backends.values()
    return {backend.fp32_precision for backend in own} & {"tf32", "bf16"}


def exact_matmul(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b`, for small products. A compiler cannot read the settings, so it always gets float64."""
    if a.dtype != torch.float32 or a.is_mps or torch.compiler.is_exporting():
        return a @ b
    return (a.double() @ b.double()).float() if torch.compiler.is_compiling() or _reduced_formats(a) else a @ b


def bands_of(matrix: Tensor, count: int) -> list[tuple[slice, slice]]:
    """The rows and columns of `count` blocks, side by side, that hold all of a matrix but its zeros."""
    bands = []
    for columns in torch.arange(matrix.shape[1], device="cpu").tensor_split(count):
        rows = matrix[:, columns].any(1).nonzero()
        bands.append((slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)))
    return bands


def banded_matmul(a: Tensor, b: Tensor, bands: list[tuple[slice, slice]]) -> Tensor:
    """`a @ b`, given `bands_of(b)`. A GPU is faster on one large product than on several small ones."""
    if not a.is_cpu:
        return a @ b
    flat = a.flatten(0, -2)
    return torch.cat([flat[:, rows] @ b[rows, columns] for rows, columns in bands], -1).unflatten(0, a.shape[:-1])


def _halves(x: Tensor) -> tuple[Tensor, Tensor]:
    scaled = x * _SPLITTER
    high = scaled - (scaled - x)
    return high, x - high


def exact_gemm(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b`, for large products with no gradient. Three in TF32 beat one in float64 on most GPUs."""
    if a.dtype != torch.float32 or _reduced_formats(a) != {"tf32"}:
        return exact_matmul(a, b)
    (a_high, a_low), (b_high, b_low) = _halves(a), _halves(b)
    return torch.mm(a_low, b_high).addmm_(a_high, b_low).addmm_(a_high, b_high)
