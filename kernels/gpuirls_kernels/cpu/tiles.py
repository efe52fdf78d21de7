"""Reading a block of X: its predictor, its share of the score, and a shifted, scaled, row-major float64 tile.

A tile is `width` columns wide, a multiple of the vector size. Columns past X's own read as zero, and a shift of -1
turns the first of them into the intercept. Four rows go at a time, which hides the latency of their sums.
"""

from collections.abc import Callable
from typing import Any

from ..code import F64, Real
from .simd import LANES, advance, fma, load, load_first, prefetch, splat, store, total, transpose


def _four(row: Any, down: int, left: int) -> tuple[Any, Any, Any, Any]:
    """A row and the next three. Past the `left` that remain, the last one repeats."""
    return (
        row,
        advance(row, min(1, left - 1) * down),
        advance(row, min(2, left - 1) * down),
        advance(row, min(3, left - 1) * down),
    )


def _centred(rows: tuple[Any, Any, Any, Any], j: int, columns: int, shift: F64) -> tuple[Any, Any, Any, Any]:
    a, b, c, d = rows
    middle, left = load(shift, j), columns - j
    if left >= LANES:
        return load(a, j) - middle, load(b, j) - middle, load(c, j) - middle, load(d, j) - middle
    return (
        load_first(a, j, left) - middle,
        load_first(b, j, left) - middle,
        load_first(c, j, left) - middle,
        load_first(d, j, left) - middle,
    )


def loader(layout: str, keep: bool) -> Callable[..., None]:
    """`layout` says which of X's "rows" or "columns" are contiguous, or "neither". Without `keep`, no tile is made."""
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
        ahead = down * 4 * (1 + 128 // (columns + 1))
        for i in range(0, rows, 4):
            if direct:
                source = _four(advance(x, (first + i) * down), down, rows - i)
            else:
                copied = _four(advance(tile, i * stride), stride, rows - i)
            sum_a = sum_b = sum_c = sum_d = splat(0.0)
            for j in range(0, width, LANES):
                if direct:
                    for row in source:
                        prefetch(row, j + ahead)
                    a, b, c, d = _centred(source, j, columns, shift)
                else:
                    a, b, c, d = _centred(copied, j, columns, shift)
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
            eta[i], eta[i + 1], eta[i + 2], eta[i + 3] = total(sum_a), total(sum_b), total(sum_c), total(sum_d)

    return kernel


def scorer() -> Callable[..., None]:
    """Adds X'score for rows that are still in cache: X's own, or a tile's, whose shift is zero and scale one."""

    def kernel(
        x: Real, rows: int, down: int, columns: int, width: int, shift: F64, scale: F64, score: F64, out: F64
    ) -> None:
        for i in range(rows, rows + -rows % 4):
            score[i] = 0.0
        for j in range(0, width, LANES):
            sum_a = sum_b = sum_c = sum_d = splat(0.0)
            for i in range(0, rows, 4):
                prefetch(x, (rows + 4) * down + j * (rows >> 2) + 2 * i)  # memory is idle: start on the next block
                a, b, c, d = _centred(_four(advance(x, i * down), down, rows - i), j, columns, shift)
                sum_a, sum_b = fma(a, splat(score[i]), sum_a), fma(b, splat(score[i + 1]), sum_b)
                sum_c, sum_d = fma(c, splat(score[i + 2]), sum_c), fma(d, splat(score[i + 3]), sum_d)
            store(out, j, fma((sum_a + sum_b) + (sum_c + sum_d), load(scale, j), load(out, j)))

    return kernel
