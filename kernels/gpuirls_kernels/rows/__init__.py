"""The mathematics of one row, as scalar functions that compile for the CPU and for CUDA.

A row function is `row(eta, y, weight, extra, k) -> (score, curvature, loss, a, b, c)`. `extra` is a second value
per row and `k` holds four constants. A sweep returns X'score, X'diag(curvature)X and the sums of the last four.
The score is the loss's negative slope in eta, the curvature is never negative, and an infinite loss marks a point
outside the domain.
"""

from collections.abc import Callable
from typing import TypeAlias

from gpuirls_kernels.code import Params

Terms: TypeAlias = tuple[float, float, float, float, float, float]
Row: TypeAlias = Callable[[float, float, float, float, Params], Terms]

SCALARS = 6  # loss, a, b, c, the count of observations, and a probe that bad input makes non-zero


def counted(row: Row) -> Callable[..., tuple[float, ...]]:
    """`row`, repeated by its frequency, silent at weight zero, and with its input checked."""
    bounded = row.__module__.endswith(".aft")  # its y is a bound, which may be infinite

    def counted_row(eta: float, y: float, w: float, f: float, extra: float, k: Params) -> tuple[float, ...]:
        score, curvature, loss, a, b, c = row(eta, y, w, extra, k)
        # Zero times a NaN or an infinity is NaN, and one in X has reached eta.
        probe = 0.0 * (eta + w + f + (0.0 if bounded & (y == y) else y)) + (1.0 if (w < 0.0) | (f < 0.0) else 0.0)
        if (w > 0.0) & (f > 0.0):
            return f * score, f * curvature, f * loss, f * a, f * b, f * c, f, probe
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, probe

    return counted_row
