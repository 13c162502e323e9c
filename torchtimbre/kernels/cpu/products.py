"""A matrix product for use inside other kernels, whose small blocks never leave the cache."""

import math
from typing import Any

from torchtimbre.kernels.cpu.lanes import LANES, load, repeat, store
from torchtimbre.kernels.cpu.machine import F, at_least, kernel

ROWS = 6  # whose sums fill the registers
NO_FLOOR = F(-math.inf)


@kernel
def multiply(left: Any, rows: int, panels: Any, floor: Any, out: Any) -> None:
    """`out[:rows] = max(left[:rows] @ right[:-1] + right[-1], floor)`, given `in_panels(right)`.

    Rows go by `ROWS`, so a few more may be read and written. Both arrays may have columns to spare.
    """
    inputs = panels.shape[1] - 1
    for panel in range(len(panels)):
        for row in range(0, rows, ROWS):
            s0 = s1 = s2 = s3 = s4 = s5 = load(panels, (panel, inputs))
            for k in range(inputs):
                right = load(panels, (panel, k))
                s0 += repeat(left, (row, k)) * right
                s1 += repeat(left, (row + 1, k)) * right
                s2 += repeat(left, (row + 2, k)) * right
                s3 += repeat(left, (row + 3, k)) * right
                s4 += repeat(left, (row + 4, k)) * right
                s5 += repeat(left, (row + 5, k)) * right
            store(out, (row, panel * LANES), at_least(s0, floor))
            store(out, (row + 1, panel * LANES), at_least(s1, floor))
            store(out, (row + 2, panel * LANES), at_least(s2, floor))
            store(out, (row + 3, panel * LANES), at_least(s3, floor))
            store(out, (row + 4, panel * LANES), at_least(s4, floor))
            store(out, (row + 5, panel * LANES), at_least(s5, floor))
