"""Block-diagonal matrices of the form L'L, where each line of L combines rows of one cluster."""

from collections.abc import Callable

from gpuirls_kernels.code import F64, I64
from gpuirls_kernels.primitives import load_or, row_entries, worker, workers


def square() -> Callable[..., None]:
    """Adds L'L times `vector` to `out`. Cluster g has the lines from lines[g], and they are as in `design.combine`."""

    def kernel(
        start: int, stop: int, lines: I64, bounds: I64, members: I64, factor: F64, vector: F64, out: F64
    ) -> None:
        for g in range(start + worker(), stop, workers()):
            first, last = row_entries(lines, 1, g)
            for line in range(first, last):
                value = 0.0
                for e in range(bounds[line], bounds[line + 1]):
                    value += load_or(factor, e, 1.0) * vector[members[e]]
                for e in range(bounds[line], bounds[line + 1]):
                    out[members[e]] += load_or(factor, e, 1.0) * value

    return kernel
