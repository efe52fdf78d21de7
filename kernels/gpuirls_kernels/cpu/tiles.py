"""Reading a block of X: its predictor, its share of the score, and a shifted, scaled, row-major float64 tile.

A tile is `width` columns wide, a multiple of the vector size. Columns past X's own read as zero, and a shift of -1
turns the first of them into the intercept. Four rows go at a time, which hides the latency of their sums.
"""

from collections.abc import Callable
from typing import Any

from gpuirls_kernels.code import F64, Real
from gpuirls_kernels.cpu.simd import (
    LANES,
    advance,
    fma,
    load,
    load_first,
    prefetch,
    splat,
    store,
    store_totals,
    transpose,
)


def _centred(row: Any, j: int, columns: int, middle: Any) -> Any:
    return (load(row, j) if columns - j >= LANES else load_first(row, j, columns - j)) - middle


def _four(row: Any, gap: int, j: int, columns: int, middle: Any) -> tuple[Any, Any, Any, Any]:
    return (
        _centred(row, j, columns, middle),
        _centred(advance(row, gap), j, columns, middle),
        _centred(advance(row, 2 * gap), j, columns, middle),
        _centred(advance(row, 3 * gap), j, columns, middle),
    )


def _prefetch_half(following: Any, quarter: int, at: int) -> None:
    """The loader fetches half of the next block, and the scorer the rest. Two streams at once keep memory busier."""
    prefetch(following, at)
    prefetch(following, quarter + at)


def loader(layout: str, keep: bool, known: int) -> Callable[..., None]:
    """`layout` says which of X's "rows" or "columns" are contiguous, or "neither". Without `keep`, no tile is made.

    A narrow tile's width is `known` (0 if it is not), so that the loop across it unrolls.
    """
    direct, square = layout == "rows", layout == "columns"

    def kernel(
        x: Real, first: int, rows: int, down: int, across: int, columns: int,
        shift: F64, scale: F64, beta: F64, tile: F64, width: int, stride: int, eta: F64,
    ) -> None:  # fmt: skip
        if square:
            for j in range(0, columns, LANES):
                for i in range(0, rows, LANES):
                    for column in range(j + LANES, min(j + 2 * LANES, columns)):
                        prefetch(x, column * across + first + i)
                    transpose(
                        advance(x, j * across + first + i), across, columns - j, rows - i, tile, i * stride + j, stride
                    )
        elif not direct:
            for j in range(columns):
                for i in range(rows):
                    tile[i * stride + j] = x[(first + i) * down + j * across]
        # X's last rows are read twice rather than past its end. Fewer than four go one at a time.
        hop, gap = (1, 0) if direct and rows < 4 else (4, down)
        following = advance(x, (first + rows) * down)
        for group in range(0, rows, hop):
            i = min(group, rows - hop) if direct else group
            sum_a = sum_b = sum_c = sum_d = splat(0.0)
            for j in range(0, known or width, LANES):
                if direct:
                    _prefetch_half(following, (rows >> 2) * down, (i >> 2) * down + j)
                    if keep and down > 2 * columns:  # a sample's rows lie apart, and the Gram cannot fetch them
                        _prefetch_half(following, (rows >> 2) * down, ((rows >> 1) + (i >> 2)) * down + j)
                    a, b, c, d = _four(advance(x, (first + i) * down), gap, j, columns, load(shift, j))
                else:
                    a, b, c, d = _four(advance(tile, i * stride), stride, j, columns, load(shift, j))
                gain = load(scale, j)
                if keep:
                    at = i * stride + j
                    store(tile, at, a * gain)
                    store(tile, at + stride, b * gain)
                    store(tile, at + 2 * stride, c * gain)
                    store(tile, at + 3 * stride, d * gain)
                gain = gain * load(beta, j)
                sum_a, sum_b, sum_c, sum_d = (
                    fma(a, gain, sum_a),
                    fma(b, gain, sum_b),
                    fma(c, gain, sum_c),
                    fma(d, gain, sum_d),
                )
            store_totals(eta, i, sum_a, sum_b, sum_c, sum_d)

    return kernel


def scorer() -> Callable[..., None]:
    """Adds X'score for rows that are still in cache: X's own, or a tile's, whose shift is zero and scale one."""

    def kernel(
        x: Real, rows: int, down: int, columns: int, width: int, shift: F64, scale: F64, score: F64, out: F64
    ) -> None:
        following, whole = advance(x, (rows + (rows >> 1)) * down), rows & -4
        for j in range(0, width, LANES):
            sum_a = sum_b = sum_c = sum_d = splat(0.0)
            middle = load(shift, j)
            for i in range(0, whole, 4):
                _prefetch_half(following, (rows >> 2) * down, j * (rows >> 2) + i * (LANES // 4))
                a, b, c, d = _four(advance(x, i * down), down, j, columns, middle)
                sum_a, sum_b = fma(a, splat(score[i]), sum_a), fma(b, splat(score[i + 1]), sum_b)
                sum_c, sum_d = fma(c, splat(score[i + 2]), sum_c), fma(d, splat(score[i + 3]), sum_d)
            for i in range(whole, rows):
                sum_a = fma(_centred(advance(x, i * down), j, columns, middle), splat(score[i]), sum_a)
            store(out, j, fma((sum_a + sum_b) + (sum_c + sum_d), load(scale, j), load(out, j)))

    return kernel
