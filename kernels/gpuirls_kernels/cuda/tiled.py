"""The wide Gram. A block forms one square tile of the lower triangle, from one share of the rows, DEPTH at a time:

weighted = diag(weight) X[rows, the tile's rows of the Gram]
plain = X[rows, the tile's columns]
cells += weighted' plain
"""

from typing import NamedTuple

from gpuirls_kernels.arguments import F64, Matrix, Pointer, is_column_major, raw_value, triangle
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.cuda import PANEL, THREADS, GramMethod
from gpuirls_kernels.cuda.device import (
    block_count,
    block_index,
    own_doubles,
    own_singles,
    shared_doubles,
    shared_singles,
    sync_block,
    thread_index,
)
from gpuirls_kernels.cuda.sums import Partials, clear
from gpuirls_kernels.primitives import advance

DEPTH = 16
EDGES = (64, 128)  # of a tile


class Shape(NamedTuple):
    edge: int
    stride: int  # four more than the edge, so that four rows of four columns fall in different banks
    span: int  # a thread holds span x span cells


class Side(NamedTuple):
    """The columns of X along one side of the tile. In the solver's basis a value is raw * gain + bias."""

    first: int
    gain: F64
    bias: F64
    values: Pointer  # DEPTH rows of them


def tile_count(columns: int, edge: int) -> int:
    return triangle(-(-columns // edge), 0)


def tile_corner(tile: int, edge: int) -> tuple[int, int]:
    """Its first row and column, where tiles are numbered as a packed triangle's entries are."""
    row, column = 0, tile
    while column > row:
        row += 1
        column -= row
    return row * edge, column * edge


def _copy_constants(shape: Shape, matrix: Matrix, side: Side) -> None:
    """The scale is a power of two, so one multiply-add shifts and scales with a single rounding."""
    at = thread_index()
    if at < shape.edge:
        j = side.first + at
        shift, scale = (matrix.shift[j], matrix.scale[j]) if j < matrix.dense else (0.0, 0.0)
        side.gain[at], side.bias[at] = scale, -shift * scale


def _load(shape: Shape, matrix: Matrix, weight: F64, first: int, count: int, weighted: Side, plain: Side) -> None:
    thread = thread_index()
    for turn in range(shape.span):
        if is_column_major(matrix):  # half a warp takes four adjacent rows, a whole sector, of each of four columns
            i, j = thread % 4 + thread // 16 % 4 * 4, thread // 4 % 4 + thread // 64 * 4 + PANEL * turn
        else:
            i, j = thread // shape.edge + turn * (THREADS // shape.edge), thread % shape.edge
        inside = first + i < count
        left = raw_value(matrix, first + i, weighted.first + j) if inside else 0.0
        right = raw_value(matrix, first + i, plain.first + j) if inside else 0.0
        own_weight = weight[first + i] if inside else 0.0
        weighted.values[i * shape.stride + j] = own_weight * (left * weighted.gain[j] + weighted.bias[j])
        plain.values[i * shape.stride + j] = right * plain.gain[j] + plain.bias[j]


def _cell_place(a: int, b: int) -> tuple[int, int]:
    """The row and column, in the tile, of the thread's cell (a, b). The block is a square of threads."""
    return thread_index() // PANEL + PANEL * a, thread_index() % PANEL + PANEL * b


def _multiply(shape: Shape, weighted: Pointer, plain: Pointer, cells: Pointer) -> None:
    for i in range(DEPTH):
        for a in range(shape.span):
            for b in range(shape.span):
                row, column = _cell_place(a, b)
                cells[a * shape.span + b] += weighted[i * shape.stride + row] * plain[i * shape.stride + column]


@factory
def gram(method: GramMethod, edge: int) -> Kernel:
    """Each share of the rows writes its own packed triangle to `out`."""
    shape = Shape(edge, edge + 4, edge // PANEL)
    size, cell_count = DEPTH * shape.stride, shape.span**2
    single = method is GramMethod.SINGLE
    shared_reals, own_reals = (shared_singles, own_singles) if single else (shared_doubles, own_doubles)

    def kernel(count: int, matrix: Matrix, weight: F64, out: Partials) -> None:
        tiles = block_count() // out.shares
        share = block_index() // tiles
        top, left = tile_corner(block_index() % tiles, edge)
        weighted = Side(top, shared_doubles(edge), shared_doubles(edge), shared_reals(size))
        plain = Side(left, shared_doubles(edge), shared_doubles(edge), shared_reals(size))
        _copy_constants(shape, matrix, weighted)
        _copy_constants(shape, matrix, plain)
        cells = own_reals(cell_count)
        clear(cells, cell_count)

        for first in range(share * DEPTH, count, out.shares * DEPTH):
            sync_block()
            _load(shape, matrix, weight, first, count, weighted, plain)
            sync_block()
            _multiply(shape, weighted.values, plain.values, cells)

        packed = advance(out.values, share * out.stride)
        for a in range(shape.span):
            for b in range(shape.span):
                row, column = _cell_place(a, b)
                if (left + column <= top + row) & (top + row < matrix.dense):
                    packed[triangle(top + row, left + column)] = cells[a * shape.span + b]

    return kernel
