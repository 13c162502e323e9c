"""Many small linear systems at once."""

import torch
from torch import Tensor

from torchtimbre.kernels.registry import is_exporting

_MANY, _SMALL = 256, 32


def solve_positive_definite(matrix: Tensor, vector: Tensor) -> Tensor:
    """`(n, n, systems)`, `(n, systems)` -> `(n, systems)`.

    LAPACK takes the systems one by one, so on a CPU it is faster to eliminate a row of them all at a time.
    ONNX has no solver, so an exported graph does the same.
    """
    size, systems = vector.shape
    is_plain = torch.compiler.is_compiling() or not matrix.is_cpu or size > _SMALL
    if not is_exporting() and (is_plain or systems < _MANY):
        return torch.linalg.solve_ex(matrix.permute(2, 0, 1), vector.T[..., None]).result.squeeze(-1).T
    rest, columns = torch.cat([matrix, vector[None]]), []
    for _ in range(size):
        columns.append(rest[1:, 0] / rest[0, 0])
        rest = torch.addcmul(rest[1:, 1:], columns[-1][:, None], rest[:1, 1:], value=-1)
    solution = columns.pop()
    for column in columns[::-1]:
        solution = torch.cat([column[-1:] - (column[:-1] * solution).sum(0, keepdim=True), solution])
    return solution
