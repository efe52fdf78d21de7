"""Tiles of X in shared memory, which arrive by asynchronous copies while earlier ones are multiplied.

A tile lies as X does, by rows or by columns, so that neighbouring lanes copy neighbouring values. Each line is four
doubles longer than it need be, which puts the 4 x 4 values that half a warp reads in different banks.
"""

from typing import NamedTuple

from gpuirls_kernels.arguments import F64, Matrix
from gpuirls_kernels.cuda import WARP
from gpuirls_kernels.cuda.device import start_copy, thread_index
from gpuirls_kernels.cuda.tuned.fragments import warp_index
from gpuirls_kernels.primitives import advance, lane

_PADDING = 4


class Tile(NamedTuple):
    rows: int  # at most a warp
    columns: int  # a multiple of a warp
    by_columns: bool  # which serves for any strides. By rows, those of X must be contiguous.


def tile_size(tile: Tile) -> int:
    return tile.columns * (tile.rows + _PADDING) if tile.by_columns else tile.rows * (tile.columns + _PADDING)


def place_in(tile: Tile, row: int, column: int) -> int:
    return column * (tile.rows + _PADDING) + row if tile.by_columns else row * (tile.columns + _PADDING) + column


def start_fetch(tile: Tile, matrix: Matrix, first: int, count: int, left: int, warps: int, to: F64) -> None:
    """The block's first `warps` start to copy the raw values from row `first` and column `left` on, or zeros past X."""
    if tile.by_columns:
        i, j, at_once = lane() % tile.rows, thread_index() // tile.rows, warps * WARP // tile.rows
        source = advance(matrix.x, (first + i) * matrix.row_stride + (left + j) * matrix.column_stride)
        target, columns_left = advance(to, place_in(tile, i, j)), matrix.columns - left - j if first + i < count else 0
        for turn in range(-(-tile.columns // at_once)):
            ahead = turn * at_once
            if (ahead + at_once <= tile.columns) | (ahead + j < tile.columns):
                start_copy(advance(target, place_in(tile, 0, ahead)), source, ahead < columns_left)
            source = advance(source, at_once * matrix.column_stride)
    else:
        i, j = warp_index(), lane()
        source, target = (
            advance(matrix.x, (first + i) * matrix.row_stride + left + j),
            advance(to, place_in(tile, i, j)),
        )
        for turn in range(-(-tile.rows // warps)):
            ahead = turn * warps
            if (ahead + warps <= tile.rows) | (ahead + i < tile.rows):
                for across in range(0, tile.columns, WARP):
                    is_real = (ahead < count - first - i) & (across < matrix.columns - left - j)
                    start_copy(advance(target, place_in(tile, ahead, across)), advance(source, across), is_real)
            source = advance(source, warps * matrix.row_stride)
