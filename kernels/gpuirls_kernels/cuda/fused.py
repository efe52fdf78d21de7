"""The whole sweep in one kernel: each row of X is read once, into a tile in shared memory.

                 width
          +----------------+      1. Load the tile, in the solver's basis.
          |                |      2. eta = tile beta. Several threads share each row.
     rows |      tile      |      3. One thread for each row runs the row function.
          |                |      4. score_sum += score' tile, and each row is weighted by sqrt(curvature).
          +----------------+      5. cells += weighted' weighted

A block keeps its sums in registers from tile to tile, and writes them once: the scalars, the score and the triangle.
"""

import math
from typing import NamedTuple

from gpuirls_kernels.arguments import (
    F64,
    Matrix,
    ParameterValues,
    Pointer,
    Strided,
    Vectors,
    is_column_major,
    raw_value,
    triangle,
)
from gpuirls_kernels.code import Code, Kernel, factory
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
from gpuirls_kernels.cuda.sums import Partials, clear, store_scalars
from gpuirls_kernels.primitives import advance
from gpuirls_kernels.rows import AnyRow
from gpuirls_kernels.rows.tally import SCALARS, record_at, tallied

MOST_COLUMNS = 129  # 128 and an intercept
_TILE_BYTES = 42_000  # leaves room for the other arrays in the 48 KiB that a block gets without asking
_MOST_SPAN = 8  # a thread holds about span^2 / 2 cells of the Gram. Only the widest tile needs a ninth.


class Shape(NamedTuple):
    width: int
    rows: int
    stride: int  # of the tile. It is odd, so half a warp meets every bank once, down a column or along a row.
    weighted_stride: int
    side: int  # a square of side x side threads holds the whole Gram. Several squares share out the rows.
    span: int  # width / side, or zero if no Gram is formed


def padded_width(columns: int) -> int:
    return max(1, -(-columns // PANEL)) * PANEL


def tile_shape(width: int, method: GramMethod) -> Shape:
    single, stride = method is GramMethod.SINGLE, width + 1
    weighted_stride = width | PANEL if single else stride  # two rows of sixteen floats then fill the 32 banks
    row_bytes = 8 * (stride + 2) + (4 * (width + PANEL) if single else 0)
    rows = max(rows for rows in (16, 32, 64, 128, THREADS) if rows * row_bytes <= _TILE_BYTES)
    side = next((side for side in (4, 8) if width <= side * _MOST_SPAN), PANEL)
    return Shape(width, rows, stride, weighted_stride, side, 0 if method is GramMethod.NONE else width // side)


class Shared(NamedTuple):
    tile: F64
    shift: F64  # these three have a number for each column
    scale: F64
    beta: F64
    score: F64  # these two have one for each row
    root_curvature: F64
    scratch: F64  # and this has one for each thread


def _copy_constants(shape: Shape, shared: Shared, matrix: Matrix, beta: F64) -> None:
    j = thread_index()
    if j < shape.width:
        real = j < matrix.dense
        shared.shift[j], shared.scale[j] = (matrix.shift[j], matrix.scale[j]) if real else (0.0, 0.0)
        shared.beta[j] = beta[j] if real else 0.0


def _load_tile(shape: Shape, shared: Shared, matrix: Matrix, first: int, count: int) -> None:
    near, far = thread_index() % PANEL, thread_index() // PANEL
    row, column = (near, far) if is_column_major(matrix) else (far, near)  # neighbours read neighbours either way
    for panel in range(shape.width // PANEL):
        for band in range(shape.rows // PANEL):
            i, j = row + PANEL * band, column + PANEL * panel
            raw = raw_value(matrix, first + i, j) if first + i < count else 0.0
            shared.tile[i * shape.stride + j] = (raw - shared.shift[j]) * shared.scale[j]


def _share_of_predictor(shape: Shape, shared: Shared) -> float:
    """Thread t takes row t % rows, and one in every THREADS / rows of its columns."""
    i, sharers, eta = thread_index() % shape.rows, THREADS // shape.rows, 0.0
    for turn in range(shape.width // sharers):
        j = thread_index() // shape.rows + turn * sharers
        eta += shared.tile[i * shape.stride + j] * shared.beta[j]
    return eta


def _predictor(shape: Shape, shared: Shared, i: int) -> float:
    eta = shared.scratch[i]
    for sharer in range(1, THREADS // shape.rows):
        eta += shared.scratch[i + sharer * shape.rows]
    return eta


def _score_and_weigh(shape: Shape, shared: Shared, score_sum: F64, weighted: Pointer) -> None:
    for band in range(shape.rows // PANEL):
        i = thread_index() // PANEL + PANEL * band
        for panel in range(shape.width // PANEL):
            j = thread_index() % PANEL + PANEL * panel
            value = shared.tile[i * shape.stride + j]
            score_sum[panel] += shared.score[i] * value
            if shape.span:
                weighted[i * shape.weighted_stride + j] = value * shared.root_curvature[i]


def _place_in_square(shape: Shape) -> tuple[int, int, int]:
    """Which square the thread is in, and its first row and column of the Gram. Its others follow `side` apart."""
    thread, side = thread_index(), shape.side
    return thread // (side * side), thread // side % side, thread % side


def _add_to_gram(shape: Shape, weighted: Pointer, cells: Pointer) -> None:
    square, row, column = _place_in_square(shape)
    for i in range(square, shape.rows, THREADS // (shape.side * shape.side)):
        line = advance(weighted, i * shape.weighted_stride)
        for a in range(shape.span):
            for b in range(shape.span):  # a loop of fixed length is sure to unroll
                if b <= a:
                    cells[triangle(a, b)] += line[row + shape.side * a] * line[column + shape.side * b]


def _store_score(shape: Shape, shared: Shared, score_sum: F64, dense: int, out: F64) -> None:
    thread = thread_index()
    for panel in range(shape.width // PANEL):
        shared.tile[thread // PANEL * shape.stride + thread % PANEL + PANEL * panel] = score_sum[panel]
    sync_block()
    if thread < dense:
        total = 0.0
        for i in range(PANEL):
            total += shared.tile[i * shape.stride + thread]
        out[thread] = total


def _store_gram(shape: Shape, cells: Pointer, dense: int, out: F64) -> None:
    square, row, column = _place_in_square(shape)
    for turn in range(THREADS // (shape.side * shape.side)):  # the squares add theirs one after another
        if turn == square:
            for a in range(shape.span):
                for b in range(shape.span):
                    i, j = row + shape.side * a, column + shape.side * b
                    if (b <= a) & (j <= i) & (i < dense):
                        out[triangle(i, j)] = cells[triangle(a, b)] + (out[triangle(i, j)] if turn else 0.0)
        sync_block()


@factory
def sweep(row: Code[AnyRow], width: int, method: GramMethod) -> Kernel:
    """`width` is from `padded_width`. Each block fills one line of `out`."""
    tallied_row, shape = tallied(row.build()), tile_shape(width, method)
    rows, panels, tile_size = shape.rows, width // PANEL, shape.rows * shape.stride
    forms_gram, cell_count = shape.span > 0, max(1, triangle(shape.span, 0))

    # In float64 the tile is weighted in place.
    single = method is GramMethod.SINGLE
    own_cells, singles_size = (own_singles, rows * shape.weighted_stride) if single else (own_doubles, 1)
    weighted_index = int(single)

    def kernel(
        count: int, matrix: Matrix, beta: F64, vectors: Vectors, parameters: ParameterValues, out: Partials
    ) -> None:
        shared = Shared(
            tile=shared_doubles(tile_size),
            shift=shared_doubles(width),
            scale=shared_doubles(width),
            beta=shared_doubles(width),
            score=shared_doubles(rows),
            root_curvature=shared_doubles(rows),
            scratch=shared_doubles(THREADS),
        )
        weighted = (shared.tile, shared_singles(singles_size))[weighted_index]
        totals, score_sum, cells = own_doubles(SCALARS), own_doubles(panels), own_cells(cell_count)
        clear(totals, SCALARS)
        clear(score_sum, panels)
        clear(cells, cell_count)
        _copy_constants(shape, shared, matrix, beta)

        i = thread_index()
        for first in range(block_index() * rows, count, block_count() * rows):
            sync_block()
            _load_tile(shape, shared, matrix, first, count)
            sync_block()
            shared.scratch[i] = _share_of_predictor(shape, shared)
            sync_block()
            if i < rows:
                score = curvature = 0.0
                if first + i < count:
                    eta, record = _predictor(shape, shared, i), record_at(vectors, first + i)
                    score, curvature = tallied_row(eta, record, parameters, Strided(totals, 0, 1))
                shared.score[i], shared.root_curvature[i] = score, math.sqrt(curvature) if forms_gram else 0.0
            sync_block()
            _score_and_weigh(shape, shared, score_sum, weighted)
            if forms_gram:
                sync_block()
                _add_to_gram(shape, weighted, cells)

        line = advance(out.values, block_index() * out.stride)
        store_scalars(totals, shared.scratch, line)
        _store_score(shape, shared, score_sum, matrix.dense, advance(line, SCALARS))
        if forms_gram:
            _store_gram(shape, cells, matrix.dense, advance(line, SCALARS + matrix.dense))

    return kernel
