"""Least-squares residuals and scores in twice the working precision, for designs that are nearly singular."""

from collections.abc import Callable

from gpuirls_kernels.code import F64, Real
from gpuirls_kernels.primitives import fused, load_or, worker, workers


def _two_sum(a: float, b: float) -> tuple[float, float]:
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _add_product(high: float, low: float, raw: float, shift: float, factor: float) -> tuple[float, float]:
    """high + low + (raw - shift) * factor."""
    value, value_low = _two_sum(raw, -shift)
    product = fused(value, factor, 0.0)  # a plain product might be contracted into the sum below
    high, lost = _two_sum(high, product)
    return high, low + (lost + (fused(value, factor, -product) + value_low * factor))


def residuals() -> Callable[..., None]:
    """Weighted residuals. `params` multiplies the shifted, unscaled columns."""

    def kernel(
        start: int, stop: int, x: Real, down: int, across: int, columns: int, dense: int, shift: F64, params: F64,
        y: F64, w: F64, f: F64, offset: F64, out: F64,
    ) -> None:  # fmt: skip
        for i in range(start + worker(), stop, workers()):
            high, low = _two_sum(y[i], -load_or(offset, i, 0.0))
            for j in range(dense):
                high, low = _add_product(
                    high, low, x[i * down + j * across] if j < columns else 0.0, shift[j], -params[j]
                )
            out[i] = load_or(w, i, 1.0) * load_or(f, i, 1.0) * (high + low)

    return kernel


def score() -> Callable[..., None]:
    """Item k takes one column of one run of `length` rows, and writes its sum as a pair."""

    def kernel(
        start: int, stop: int, x: Real, down: int, across: int, columns: int, dense: int, shift: F64,
        residual: F64, rows: int, length: int, out: F64,
    ) -> None:  # fmt: skip
        for k in range(start + worker(), stop, workers()):
            first, j, high, low = k // dense * length, k % dense, 0.0, 0.0
            for i in range(first, min(first + length, rows)):
                high, low = _add_product(
                    high, low, x[i * down + j * across] if j < columns else 0.0, shift[j], residual[i]
                )
            out[2 * k], out[2 * k + 1] = high, low

    return kernel
