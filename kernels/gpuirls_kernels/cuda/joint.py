"""The sweep with K predictors, in four stages. Between them, each quantity has a line with a number for each row:

eta = X B                                  K lines
the row function                           K lines of scores, and one for each entry of the curvature
score_sum[k] = X' score[k]
gram[e] = X' diag(curvature[e]) X          several entries at once, which share the products of two columns
"""

from typing import NamedTuple

from gpuirls_kernels.arguments import (
    F64,
    Matrix,
    ParameterValues,
    SparseRows,
    Strided,
    Vectors,
    basis_value,
    is_column_major,
    triangle,
)
from gpuirls_kernels.code import Code, Kernel, factory
from gpuirls_kernels.cuda import PANEL, THREADS
from gpuirls_kernels.cuda.device import block_count, block_index, own_doubles, shared_doubles, sync_block, thread_index
from gpuirls_kernels.cuda.staged import sparse_product
from gpuirls_kernels.cuda.sums import SCALAR_SCRATCH, Partials, clear, store_scalars
from gpuirls_kernels.cuda.tiled import tile_corner
from gpuirls_kernels.primitives import advance, worker, workers
from gpuirls_kernels.rows import AnyJointRow, Predictors
from gpuirls_kernels.rows.tally import SCALARS, counted, record_at, tallied_jointly

TILE_ROWS = 64
_STRIDE = PANEL + 1  # of a tile. It is odd, so half a warp meets every bank once, down a column or along a row.
_TILE_SIZE = TILE_ROWS * _STRIDE
_OWN_PREDICTORS = TILE_ROWS * PANEL // THREADS  # that one thread forms, of one row
GRAM_ENTRIES = 16  # that a block forms at once, each with one cell in every thread


class Lines(NamedTuple):
    values: F64
    size: int  # how many there are
    stride: int


def _load_tile(matrix: Matrix, first: int, count: int, first_column: int, tile: F64) -> None:
    """TILE_ROWS rows of one panel of columns, in the solver's basis, and zeros past their ends."""
    near, far = thread_index() % PANEL, thread_index() // PANEL
    row, j = (near, far) if is_column_major(matrix) else (far, near)  # neighbours read neighbours either way
    for band in range(TILE_ROWS // PANEL):
        i = row + PANEL * band
        inside = (first + i < count) & (first_column + j < matrix.dense)
        tile[i * _STRIDE + j] = basis_value(matrix, first + i, first_column + j) if inside else 0.0


def _load_lines(lines: Lines, first: int, count: int, first_line: int, tile: F64) -> None:
    """The same rows of PANEL lines, a line to each column of the tile."""
    row, j = thread_index() % PANEL, thread_index() // PANEL
    for band in range(TILE_ROWS // PANEL):
        i = row + PANEL * band
        inside = (first + i < count) & (first_line + j < lines.size)
        tile[i * _STRIDE + j] = lines.values[(first_line + j) * lines.stride + first + i] if inside else 0.0


def panels(size: int) -> int:
    return (size + PANEL - 1) // PANEL


@factory
def predict() -> Kernel:
    """`beta` has a line of coefficients for each predictor. An item of work is a tile's rows of PANEL predictors."""

    def kernel(count: int, matrix: Matrix, sparse: SparseRows, beta: Lines, eta: Lines) -> None:
        tile, coefficients, sums = shared_doubles(_TILE_SIZE), shared_doubles(THREADS), own_doubles(_OWN_PREDICTORS)
        thread, groups = thread_index(), panels(beta.size)
        i, own_first = thread % TILE_ROWS, thread // TILE_ROWS * _OWN_PREDICTORS
        for item in range(block_index(), (count + TILE_ROWS - 1) // TILE_ROWS * groups, block_count()):
            first, first_predictor = item // groups * TILE_ROWS, item % groups * PANEL
            clear(sums, _OWN_PREDICTORS)
            for first_column in range(0, matrix.dense, PANEL):
                sync_block()
                _load_tile(matrix, first, count, first_column, tile)
                k, j = first_predictor + thread // PANEL, first_column + thread % PANEL
                coefficients[thread] = beta.values[k * beta.stride + j] if (k < beta.size) & (j < matrix.dense) else 0.0
                sync_block()
                for j in range(PANEL):
                    for own in range(_OWN_PREDICTORS):
                        sums[own] += tile[i * _STRIDE + j] * coefficients[(own_first + own) * PANEL + j]
            for own in range(_OWN_PREDICTORS):
                k = first_predictor + own_first + own
                if (k < beta.size) & (first + i < count):
                    rest = sparse_product(sparse, first + i, advance(beta.values, k * beta.stride + matrix.dense), 0, 1)
                    eta.values[k * eta.stride + first + i] = sums[own] + rest

    return kernel


def _count_repeats(lines: Lines, i: int, vectors: Vectors) -> None:
    record = record_at(vectors, i)
    for line in range(lines.size):
        lines.values[line * lines.stride + i] = counted(record, lines.values[line * lines.stride + i])


@factory
def terms(row: Code[AnyJointRow]) -> Kernel:
    """`derivatives` gets the K scores and then, if it has more lines, the curvature. `scratch` is shaped as `eta` is."""
    tallied_row = tallied_jointly(row.build())

    def kernel(
        count: int,
        eta: Lines,
        scratch: F64,
        vectors: Vectors,
        weighted: int,
        parameters: ParameterValues,
        derivatives: Lines,
        out: Partials,
    ) -> None:
        totals = own_doubles(SCALARS)
        clear(totals, SCALARS)
        for i in range(worker(), count, workers()):
            record = record_at(vectors, i)
            predictors = Predictors(
                size=eta.size,
                eta=Strided(eta.values, i, eta.stride),
                offset=record.offset,
                score=Strided(derivatives.values, i, derivatives.stride),
                wants_curvature=derivatives.size > eta.size,
                curvature=Strided(derivatives.values, eta.size * derivatives.stride + i, derivatives.stride),
                scratch=Strided(scratch, i, eta.stride),
            )
            tallied_row(predictors, record, parameters, Strided(totals, 0, 1))
            if weighted:
                _count_repeats(derivatives, i, vectors)
        store_scalars(totals, shared_doubles(SCALAR_SCRATCH), advance(out.values, block_index() * out.stride))

    return kernel


@factory
def scores() -> Kernel:
    """A block takes one panel of columns, PANEL lines and one share of the rows. The lines' sums follow each other."""

    def kernel(count: int, matrix: Matrix, score: Lines, out: Partials) -> None:
        tile, weights = shared_doubles(_TILE_SIZE), shared_doubles(_TILE_SIZE)
        pieces, size = block_count() // out.shares, matrix.dense
        share, piece = block_index() // pieces, block_index() % pieces
        first_line, first_column = piece // panels(size) * PANEL, piece % panels(size) * PANEL
        k, j, total = thread_index() // PANEL, thread_index() % PANEL, 0.0
        for first in range(share * TILE_ROWS, count, out.shares * TILE_ROWS):
            sync_block()
            _load_tile(matrix, first, count, first_column, tile)
            _load_lines(score, first, count, first_line, weights)
            sync_block()
            for i in range(TILE_ROWS):
                total += weights[i * _STRIDE + k] * tile[i * _STRIDE + j]
        if (first_line + k < score.size) & (first_column + j < size):
            out.values[share * out.stride + (first_line + k) * size + first_column + j] = total

    return kernel


@factory
def grams() -> Kernel:
    """A block takes one tile of the triangle, GRAM_ENTRIES lines and one share of the rows.

    Line e's packed triangle starts at e * `triangle(matrix.dense, 0)`.
    """

    def kernel(count: int, matrix: Matrix, curvature: Lines, out: Partials) -> None:
        left, right, weights = shared_doubles(_TILE_SIZE), shared_doubles(_TILE_SIZE), shared_doubles(_TILE_SIZE)
        cells = own_doubles(GRAM_ENTRIES)
        clear(cells, GRAM_ENTRIES)
        pieces, tiles = block_count() // out.shares, triangle(panels(matrix.dense), 0)
        share, piece = block_index() // pieces, block_index() % pieces
        first_line, (top, first_column) = piece // tiles * GRAM_ENTRIES, tile_corner(piece % tiles, PANEL)
        a, b = thread_index() // PANEL, thread_index() % PANEL
        for first in range(share * TILE_ROWS, count, out.shares * TILE_ROWS):
            sync_block()
            _load_tile(matrix, first, count, top, left)
            _load_tile(matrix, first, count, first_column, right)
            _load_lines(curvature, first, count, first_line, weights)
            sync_block()
            for i in range(TILE_ROWS):
                product = left[i * _STRIDE + a] * right[i * _STRIDE + b]
                for entry in range(GRAM_ENTRIES):
                    cells[entry] += weights[i * _STRIDE + entry] * product

        row, column = top + a, first_column + b
        for entry in range(GRAM_ENTRIES):
            if (first_line + entry < curvature.size) & (column <= row) & (row < matrix.dense):
                at = (first_line + entry) * triangle(matrix.dense, 0) + triangle(row, column)
                out.values[share * out.stride + at] = cells[entry]

    return kernel
