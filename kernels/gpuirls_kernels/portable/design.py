"""Rows of the design matrix, and weighted sums of them, written out densely."""

import math
from collections.abc import Callable

from gpuirls_kernels.code import F64, I32, I64, Real
from gpuirls_kernels.primitives import is_null, lane, lanes, load_or, row_entries, team, teams


def combine() -> Callable[..., None]:
    """Adds to line g of `out` the sum, over entries e from bounds[g], of factor[e] * sqrt(weight[i]) * row i.

    Here i is members[e]. With no bounds g has the one entry g, and with no members i is e. `out` starts at line
    `base`, and `position` gives each column's place in it.
    """

    def kernel(
        start: int, stop: int, bounds: I64, members: I64, factor: F64, weight: F64,
        x: Real, down: int, across: int, columns: int, dense: int, shift: F64, scale: F64,
        indptr: I64, slots: int, indices: I32, values: F64, position: I32, size: int, out: F64, base: int,
    ) -> None:  # fmt: skip
        for g in range(start + team(), stop, teams()):
            line = (g - base) * size
            begin, end = row_entries(bounds, 1, g)
            for e in range(begin, end):
                i = e if is_null(members) else members[e]
                gain = load_or(factor, e, 1.0) * math.sqrt(load_or(weight, i, 1.0))
                for j in range(lane(), dense, lanes()):
                    raw = x[i * down + j * across] if j < columns else 0.0
                    out[line + position[j]] += gain * ((raw - shift[j]) * scale[j])
                if lane() == 0 and not is_null(indices):
                    first, last = row_entries(indptr, slots, i)
                    for entry in range(first, last):
                        if dense + indices[entry] < size:
                            out[line + position[dense + indices[entry]]] += gain * load_or(values, entry, 1.0)

    return kernel
