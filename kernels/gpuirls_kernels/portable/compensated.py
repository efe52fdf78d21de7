"""Least-squares residuals and scores in twice the working precision, for designs that are nearly singular.

A number is held as a pair, high + low. The columns are shifted, but not scaled.
"""

from gpuirls_kernels.arguments import F64, Matrix, Vectors, raw_value
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.primitives import fused_multiply_add, load_or, worker, workers

RUN_ROWS = 1024  # that one worker sums for one column


def _two_sum(a: float, b: float) -> tuple[float, float]:
    """Knuth's: the rounded sum, and exactly what the rounding lost."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def _add_product(high: float, low: float, raw: float, shift: float, factor: float) -> tuple[float, float]:
    """high + low + (raw - shift) * factor"""
    value, value_low = _two_sum(raw, -shift)
    product = fused_multiply_add(value, factor, 0.0)  # a plain product might be contracted into the sum below
    high, lost = _two_sum(high, product)
    return high, low + (lost + (fused_multiply_add(value, factor, -product) + value_low * factor))


@factory
def residuals() -> Kernel:
    """out = weight * freq * (y - offset - X params)"""

    def kernel(start: int, stop: int, matrix: Matrix, params: F64, vectors: Vectors, out: F64) -> None:
        for row in range(start + worker(), stop, workers()):
            high, low = _two_sum(vectors.y[row], -load_or(vectors.offset, row, 0.0))
            for column in range(matrix.dense):
                raw = raw_value(matrix, row, column)
                high, low = _add_product(high, low, raw, matrix.shift[column], -params[column])
            out[row] = load_or(vectors.weights, row, 1.0) * load_or(vectors.freq, row, 1.0) * (high + low)

    return kernel


@factory
def score() -> Kernel:
    """X'residual. An item is one column of one run of rows, and its sum goes to `out` as a pair."""

    def kernel(start: int, stop: int, matrix: Matrix, residual: F64, rows: int, out: F64) -> None:
        for item in range(start + worker(), stop, workers()):
            first, column = item // matrix.dense * RUN_ROWS, item % matrix.dense
            high = low = 0.0
            for row in range(first, min(first + RUN_ROWS, rows)):
                raw = raw_value(matrix, row, column)
                high, low = _add_product(high, low, raw, matrix.shift[column], residual[row])
            out[2 * item], out[2 * item + 1] = high, low

    return kernel
