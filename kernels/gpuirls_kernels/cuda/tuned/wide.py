"""Grams of any width on tensor cores, straight from X, for weights that another kernel has left.

A block forms one square tile of one lower triangle, from one share of the rows. Raw values arrive by asynchronous
copies, and are taken to the solver's basis and weighted on their way from shared memory to registers.
"""

from typing import NamedTuple

from gpuirls_kernels.arguments import F64, Matrix, triangle
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.cuda import WARP, Needs, needing
from gpuirls_kernels.cuda.device import (
    await_copies,
    block_count,
    block_index,
    copied_value,
    dynamic_doubles,
    end_copy_group,
    own_doubles,
    start_copy,
    sync_block,
    thread_index,
)
from gpuirls_kernels.cuda.joint import Lines
from gpuirls_kernels.cuda.sums import Partials, clear
from gpuirls_kernels.cuda.tiled import tile_corner
from gpuirls_kernels.cuda.tuned.fragments import (
    CELLS,
    DEPTH,
    SIDE,
    add_two_squares,
    gain_and_bias,
    operand_column,
    operand_row,
    store_square,
    warp_index,
)
from gpuirls_kernels.cuda.tuned.tiles import Tile, place_in, start_fetch, tile_size
from gpuirls_kernels.primitives import advance, fused_multiply_add

_ROWS = 16  # in a stage
_STAGES = 3  # one is multiplied, and the others are on their way
_PENDING = _STAGES - 2
_WORKING_REGISTERS = 88  # beside the cells
_HEIGHT = 4  # of a warp's part of the tile, in squares. Two warps lie side by side, and each has half of the width.


class Side(NamedTuple):
    """The lane's columns of X along one side of its warp's part."""

    first: int  # the warp's first column, within the tile
    span: int
    gain: F64
    bias: F64


def _copy_constants(matrix: Matrix, corner: int, side: Side) -> None:
    for at in range(side.span):
        side.gain[at], side.bias[at] = gain_and_bias(matrix, corner + side.first + SIDE * at + operand_column())


def _operand(tile: Tile, matrix: Matrix, values: F64, side: Side, step: int, at: int) -> float:
    slot = advance(values, place_in(tile, DEPTH * step + operand_row(), side.first + SIDE * at + operand_column()))
    return fused_multiply_add(copied_value(slot, matrix.x), side.gain[at], side.bias[at])


def _stage_size(tile: Tile) -> int:
    """A stage holds the columns along the tile's two sides, and then the rows' weights."""
    return 2 * tile_size(tile) + _ROWS


def _start_stage(
    tile: Tile, matrix: Matrix, weight: F64, first: int, count: int, top: int, left: int, warps: int, stage: F64
) -> None:
    if first < count:
        start_fetch(tile, matrix, first, count, top, warps, stage)
        if left != top:
            start_fetch(tile, matrix, first, count, left, warps, advance(stage, tile_size(tile)))
        i, slot = first + thread_index(), advance(stage, 2 * tile_size(tile) + thread_index())
        if thread_index() < _ROWS:
            start_copy(slot, advance(weight, i), i < count)
    end_copy_group()


def _multiply(
    tile: Tile, matrix: Matrix, stage: F64, on_diagonal: bool, down: Side, across: Side, a: F64, cells: F64
) -> None:
    others, weights = advance(stage, 0 if on_diagonal else tile_size(tile)), advance(stage, 2 * tile_size(tile))
    for step in range(_ROWS // DEPTH):
        weight = weights[DEPTH * step + operand_row()]
        for row in range(_HEIGHT):
            a[row] = weight * _operand(tile, matrix, stage, down, step, row)
        for column in range(across.span):
            b = _operand(tile, matrix, others, across, step, column)
            for pair in range(_HEIGHT // 2):
                upper = 2 * pair * across.span + column
                add_two_squares(cells, upper, upper + across.span, a[2 * pair], a[2 * pair + 1], b)


@factory
def gram(edge: int, by_columns: bool) -> Kernel:
    """Each share of the rows writes a packed triangle to `out` for each line of `weights`, which may be negative."""
    tile, span = Tile(_ROWS, edge, by_columns), edge // (2 * SIDE)
    warps, stage_size = 2 * edge // (_HEIGHT * SIDE), _stage_size(tile)
    cell_count = CELLS * _HEIGHT * span

    @needing(
        Needs(warps * WARP, _STAGES * stage_size, tensor_cores=True, registers=2 * cell_count + _WORKING_REGISTERS)
    )
    def kernel(count: int, matrix: Matrix, weights: Lines, out: Partials) -> None:
        ring, pieces = dynamic_doubles(), block_count() // out.shares
        share, piece, tiles = block_index() // pieces, block_index() % pieces, pieces // weights.size
        line, (top, left) = piece // tiles, tile_corner(piece % tiles, edge)
        weight = advance(weights.values, line * weights.stride)

        down = Side(warp_index() // 2 * _HEIGHT * SIDE, _HEIGHT, own_doubles(_HEIGHT), own_doubles(_HEIGHT))
        across = Side(warp_index() % 2 * span * SIDE, span, own_doubles(span), own_doubles(span))
        _copy_constants(matrix, top, down)
        _copy_constants(matrix, left, across)
        is_wanted = (top + down.first < matrix.dense) & (left + across.first < top + down.first + _HEIGHT * SIDE)
        cells, a = own_doubles(cell_count), own_doubles(_HEIGHT)
        clear(cells, cell_count)

        first, stride, slot = share * _ROWS, out.shares * _ROWS, 0
        for ahead in range(_STAGES - 1):
            stage = advance(ring, ahead * stage_size)
            _start_stage(tile, matrix, weight, first + ahead * stride, count, top, left, warps, stage)
        while first < count:
            await_copies(_PENDING)
            sync_block()  # this stage has arrived, and every warp has finished with the one before it
            freed = advance(ring, (slot - 1 if slot else _STAGES - 1) * stage_size)
            _start_stage(tile, matrix, weight, first + (_STAGES - 1) * stride, count, top, left, warps, freed)
            if is_wanted:
                _multiply(tile, matrix, advance(ring, slot * stage_size), top == left, down, across, a, cells)
            first += stride
            slot = slot + 1 if slot + 1 < _STAGES else 0

        packed = advance(out.values, share * out.stride + line * triangle(matrix.dense, 0))
        for row in range(_HEIGHT):
            for column in range(span):
                corner = top + down.first + SIDE * row, left + across.first + SIDE * column
                store_square(cells, row * span + column, corner[0], corner[1], matrix.dense, packed)

    return kernel
