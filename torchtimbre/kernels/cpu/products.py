"""A matrix product for use inside other kernels, whose small blocks never leave the cache."""

from typing import Any

from torchtimbre.kernels.cpu.lanes import LANES, load, spread, store
from torchtimbre.kernels.cpu.machine import F, kernel

ROWS = 6  # whose sums fill the registers


@kernel
def multiply(left: Any, rows: int, panels: Any, out: Any) -> None:
    """`out[:rows] = left[:rows] @ right`, given `in_panels(right)`. Rows go by `ROWS`, so a few more may be written."""
    for panel in range(len(panels)):
        for row in range(0, rows, ROWS):
            a0, a1, a2 = left[row], left[row + 1], left[row + 2]
            a3, a4, a5 = left[row + 3], left[row + 4], left[row + 5]
            s0 = s1 = s2 = s3 = s4 = s5 = spread(F(0))
            for k in range(panels.shape[1]):
                b = load(panels, (panel, k))
                s0, s1, s2 = s0 + a0[k] * b, s1 + a1[k] * b, s2 + a2[k] * b
                s3, s4, s5 = s3 + a3[k] * b, s4 + a4[k] * b, s5 + a5[k] * b
            store(out, (row, panel * LANES), s0)
            store(out, (row + 1, panel * LANES), s1)
            store(out, (row + 2, panel * LANES), s2)
            store(out, (row + 3, panel * LANES), s3)
            store(out, (row + 4, panel * LANES), s4)
            store(out, (row + 5, panel * LANES), s5)
