"""Reading a block of X: its predictor, its share of the score, and its copy in a `Tile`.

The loader prefetches the first half of the next block, and the scorer the second.
"""

import enum
from typing import NamedTuple

from gpuirls_kernels.arguments import F64, I64, Matrix, Real
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.cpu.vectors import DOUBLES_IN_A_CACHE_LINE, LANES, ROWS_AT_ONCE, transpose
from gpuirls_kernels.cpu.workspace import Tile
from gpuirls_kernels.primitives import advance, prefetch

_PANEL = 4 * LANES  # columns whose scores are summed together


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


def _prefetch_rows(x: Real, rows: int, matrix: Matrix) -> None:
    for i in range(rows):
        for j in range(0, matrix.columns + DOUBLES_IN_A_CACHE_LINE, DOUBLES_IN_A_CACHE_LINE):
            prefetch(x, i * matrix.row_stride + min(j, matrix.columns - 1))


@factory
def loader(contiguous: Contiguous, fills_tile: bool, known_width: int) -> Kernel:
    """Gives `eta` for `rows` rows from `first`. Unless X's rows are contiguous, it is first copied to the tile, raw.

    A narrow tile's width is compiled in, so that the loop across it unrolls. Otherwise `known_width` is zero.
    """
    from gpuirls_kernels.cpu.microkernel import centred_products  # it imports Numba

    multiply = centred_products(fills_tile, known_width // LANES)
    copy_raw = _copy_columns if contiguous is Contiguous.COLUMNS else _copy_cells

    def through_tile(first: int, rows: int, matrix: Matrix, starts: I64, beta: F64, tile: Tile, eta: F64) -> None:
        copy_raw(first, rows, matrix, starts, tile)
        basis = matrix.shift, matrix.scale
        for i in range(0, rows, ROWS_AT_ONCE):
            own = Tile(advance(tile.values, i * tile.stride), tile.width, tile.stride)
            multiply((own.values, own.stride), matrix.columns, basis, beta, own, advance(eta, i), own.values)

    def in_place(first: int, rows: int, matrix: Matrix, starts: I64, beta: F64, tile: Tile, eta: F64) -> None:
        stride, basis = matrix.row_stride, (matrix.shift, matrix.scale)
        x, following = advance(matrix.x, first * stride), advance(matrix.x, (first + rows) * stride)
        tile_stride = tile.stride if fills_tile else 0
        if stride > 2 * matrix.columns:  # the rows lie apart, as a sample's do
            _prefetch_rows(following, rows, matrix)
            following = x
        # X's last rows are read twice rather than past its end. Too few for that go one at a time.
        step, gap = (1, 0) if rows < ROWS_AT_ONCE else (ROWS_AT_ONCE, stride)
        i = 0
        while i < rows:
            i = min(i, rows - step)
            copy, ahead = Tile(advance(tile.values, i * tile_stride), tile.width, tile_stride), i * stride >> 1
            own = advance(x, i * stride), gap
            multiply(own, matrix.columns, basis, beta, copy, advance(eta, i), advance(following, ahead))
            i += step

    return in_place if contiguous is Contiguous.ROWS else through_tile


@factory
def scorer() -> Kernel:
    """Adds X'score to `out`, for contiguous rows that are still in the cache: X's own, or a tile's."""
    from gpuirls_kernels.cpu.microkernel import centred_sums  # it imports Numba

    whole_panel = centred_sums(_PANEL // LANES, ends_row=False)
    last_one, last_two, last_three, last_four = (centred_sums(vectors, ends_row=True) for vectors in (1, 2, 3, 4))

    def kernel(first: int, rows: int, matrix: Matrix, score: F64, out: F64) -> None:
        x = advance(matrix.x, first * matrix.row_stride)
        second_half = advance(x, (rows + (rows >> 1)) * matrix.row_stride)
        for j in range(0, matrix.dense, _PANEL):
            panel, basis = (advance(x, j), matrix.row_stride), (advance(matrix.shift, j), advance(matrix.scale, j))
            columns, left = matrix.columns - j, matrix.dense - j
            sums, ahead = advance(out, j), advance(second_half, j * rows >> 1)
            if left > _PANEL:
                whole_panel(panel, columns, basis, score, rows, sums, ahead)
            elif left > 3 * LANES:
                last_four(panel, columns, basis, score, rows, sums, ahead)
            elif left > 2 * LANES:
                last_three(panel, columns, basis, score, rows, sums, ahead)
            elif left > LANES:
                last_two(panel, columns, basis, score, rows, sums, ahead)
            else:
                last_one(panel, columns, basis, score, rows, sums, ahead)

    return kernel
