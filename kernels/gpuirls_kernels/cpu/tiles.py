"""Loaders: a block of X becomes a shifted, scaled, row-major float64 tile, and its predictor.

The tile is `width` columns wide, a multiple of the vector size. Columns past X's own read as zero, and a shift of -1
turns the first of them into the intercept.
"""

from collections.abc import Callable

from ..code import F64, Real
from .simd import LANES, fma, load, load_first, prefetch, splat, store, total, transpose


def loader(layout: str) -> Callable[..., None]:
    """`layout` says which of X's "rows" or "columns" are contiguous, or "neither"."""
    direct, square = layout == "rows", layout == "columns"

    def kernel(
        x: Real, first: int, rows: int, down: int, across: int, columns: int,
        shift: F64, scale: F64, beta: F64, tile: F64, width: int, stride: int, eta: F64,
    ) -> None:  # fmt: skip
        whole = columns - columns % LANES
        if not direct:
            if square:
                for j in range(0, whole, LANES):
                    for i in range(0, rows, LANES):
                        transpose(x, j * across + first + i, across, rows - i, tile, i * stride + j, stride)
            for j in range(whole if square else 0, columns):
                for i in range(rows):
                    tile[i * stride + j] = x[(first + i) * down + j * across]
        ahead = max(8 * down, 512) if abs(down) < 512 or down > 2 * columns else down
        for i in range(rows):
            source, at, partial = (first + i) * down, i * stride, splat(0.0)
            for j in range(0, width, LANES):
                if direct:
                    prefetch(x, source + j + ahead)
                    raw = load(x, source + j) if j < whole else load_first(x, source + j, columns - j)
                else:
                    raw = load_first(tile, at + j, columns - j)
                value = (raw - load(shift, j)) * load(scale, j)
                store(tile, at + j, value)
                partial = fma(value, load(beta, j), partial)
            eta[i] = total(partial)

    return kernel
