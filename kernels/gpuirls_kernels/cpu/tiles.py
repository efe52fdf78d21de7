"""Reading a block of X: its predictor, its share of the score, and its copy in a `Tile`.

Four rows go at a time, which hides the latency of their sums.
"""

import enum
from typing import NamedTuple

from gpuirls_kernels.arguments import F64, I64, Matrix, Real
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.cpu.vectors import (
    LANES,
    Vector,
    fma,
    load,
    load_first,
    prefetch,
    splat,
    store,
    store_totals,
    transpose,
)
from gpuirls_kernels.cpu.workspace import Tile
from gpuirls_kernels.primitives import advance


class Contiguous(enum.Enum):
    """Which of X's lines lie in adjacent memory."""

    ROWS = enum.auto()
    COLUMNS = enum.auto()
    NEITHER = enum.auto()


class Reader(NamedTuple):
    """A `loader`, and what it needs beside X."""

    address: int
    # Where each column starts, in elements from `Matrix.x`, if columns are contiguous. They need not be evenly spaced.
    # The padding repeats a column, and LANES more follow it, which say what to fetch after the last.
    starts: I64


def _centred(row: Real, j: int, columns: int, shift: Vector) -> Vector:
    return (load(row, j) if columns - j >= LANES else load_first(row, j, columns - j)) - shift


def _four_centred(row: Real, gap: int, j: int, columns: int, shift: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    return (
        _centred(row, j, columns, shift),
        _centred(advance(row, gap), j, columns, shift),
        _centred(advance(row, 2 * gap), j, columns, shift),
        _centred(advance(row, 3 * gap), j, columns, shift),
    )


def _prefetch_half(following: Real, quarter: int, at: int) -> None:
    """The loader fetches half of the next block, and the scorer the rest. Two streams at once keep memory busier."""
    prefetch(following, at)
    prefetch(following, quarter + at)


def _copy_columns(first: int, rows: int, matrix: Matrix, starts: I64, tile: Tile) -> None:
    x, columns, in_squares = advance(matrix.x, first), matrix.columns, rows & -LANES
    for j in range(0, columns, LANES):
        for i in range(0, in_squares, LANES):
            transpose(
                advance(x, i), advance(starts, j), columns - j, advance(tile.values, i * tile.stride + j), tile.stride
            )
    for i in range(in_squares, rows):
        for j in range(columns):
            tile.values[i * tile.stride + j] = x[starts[j] + i]


def _copy_cells(first: int, rows: int, matrix: Matrix, starts: I64, tile: Tile) -> None:
    for j in range(matrix.columns):
        for i in range(rows):
            tile.values[i * tile.stride + j] = matrix.x[(first + i) * matrix.row_stride + j * matrix.column_stride]


@factory
def loader(contiguous: Contiguous, fills_tile: bool, known_width: int) -> Kernel:
    """Gives `eta` for `rows` rows from `first`. Unless X's rows are contiguous, it is first copied to the tile, raw.

    A narrow tile's width is compiled in, so that the loop across it unrolls. Otherwise `known_width` is zero.
    """
    in_place = contiguous is Contiguous.ROWS
    copy_raw = _copy_columns if contiguous is Contiguous.COLUMNS else _copy_cells

    def kernel(first: int, rows: int, matrix: Matrix, starts: I64, beta: F64, tile: Tile, eta: F64) -> None:
        if not in_place:
            copy_raw(first, rows, matrix, starts, tile)
        row_stride, columns, stride = matrix.row_stride, matrix.columns, tile.stride
        following, quarter = advance(matrix.x, (first + rows) * row_stride), (rows >> 2) * row_stride
        # X's last rows are read twice rather than past its end. Fewer than four go one at a time.
        step, gap = (1, 0) if in_place and rows < 4 else (4, row_stride)
        for group in range(0, rows, step):
            i = min(group, rows - step) if in_place else group
            sum_a = sum_b = sum_c = sum_d = splat(0.0)
            for j in range(0, known_width or tile.width, LANES):
                shift, scale = load(matrix.shift, j), load(matrix.scale, j)
                if in_place:
                    _prefetch_half(following, quarter, (i >> 2) * row_stride + j)
                    if fills_tile and row_stride > 2 * columns:  # a sample's rows lie apart: the Gram cannot fetch them
                        _prefetch_half(following, quarter, ((rows >> 1) + (i >> 2)) * row_stride + j)
                    a, b, c, d = _four_centred(advance(matrix.x, (first + i) * row_stride), gap, j, columns, shift)
                else:
                    a, b, c, d = _four_centred(advance(tile.values, i * stride), stride, j, columns, shift)
                if fills_tile:
                    at = i * stride + j
                    store(tile.values, at, a * scale)
                    store(tile.values, at + stride, b * scale)
                    store(tile.values, at + 2 * stride, c * scale)
                    store(tile.values, at + 3 * stride, d * scale)
                gain = scale * load(beta, j)
                sum_a, sum_b = fma(a, gain, sum_a), fma(b, gain, sum_b)
                sum_c, sum_d = fma(c, gain, sum_c), fma(d, gain, sum_d)
            store_totals(eta, i, sum_a, sum_b, sum_c, sum_d)

    return kernel


@factory
def scorer() -> Kernel:
    """Adds X'score to `out`, for contiguous rows that are still in the cache: X's own, or a tile's."""

    def kernel(first: int, rows: int, matrix: Matrix, score: F64, out: F64) -> None:
        row_stride, columns, in_fours = matrix.row_stride, matrix.columns, rows & -4
        x = advance(matrix.x, first * row_stride)
        following, quarter = advance(x, (rows + (rows >> 1)) * row_stride), (rows >> 2) * row_stride
        for j in range(0, matrix.dense, LANES):
            sum_a = sum_b = sum_c = sum_d = splat(0.0)
            shift = load(matrix.shift, j)
            for i in range(0, in_fours, 4):
                _prefetch_half(following, quarter, j * (rows >> 2) + i * (LANES // 4))
                a, b, c, d = _four_centred(advance(x, i * row_stride), row_stride, j, columns, shift)
                sum_a, sum_b = fma(a, splat(score[i]), sum_a), fma(b, splat(score[i + 1]), sum_b)
                sum_c, sum_d = fma(c, splat(score[i + 2]), sum_c), fma(d, splat(score[i + 3]), sum_d)
            for i in range(in_fours, rows):
                sum_a = fma(_centred(advance(x, i * row_stride), j, columns, shift), splat(score[i]), sum_a)
            store(out, j, fma((sum_a + sum_b) + (sum_c + sum_d), load(matrix.scale, j), load(out, j)))

    return kernel
