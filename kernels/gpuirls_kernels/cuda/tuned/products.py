"""X times several vectors at once, on tensor cores, for sweeps with K predictors and for leverages.

The kernels take what their plain twins in `joint` take. Rows go from global memory straight to registers.
"""

from gpuirls_kernels.arguments import F64, Matrix, SparseRows, raw_value, triangle
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.cuda import WARP, Needs, needing
from gpuirls_kernels.cuda.device import block_count, block_index, from_lane_xor, own_doubles, sync_warp
from gpuirls_kernels.cuda.joint import Lines
from gpuirls_kernels.cuda.staged import sparse_product
from gpuirls_kernels.cuda.sums import Partials, clear
from gpuirls_kernels.cuda.tuned.fragments import (
    CELLS,
    DEPTH,
    SIDE,
    add_triangle,
    add_two_squares,
    cell_place,
    gain_and_bias,
    operand_column,
    operand_row,
    store_triangle,
    warp_index,
)
from gpuirls_kernels.cuda.tuned.held import Shape, load, rows_of, width_of
from gpuirls_kernels.primitives import advance, fused_multiply_add, is_null, lane

WARPS = 4  # in a block
ROWS = 32  # that a warp of `predict` or `squared_lengths` takes at a time
LINES = 2 * SIDE  # that a warp of `predict` or `scores` takes at a time
_NEEDS = Needs(WARPS * WARP, tensor_cores=True)
_ROW_GROUPS = ROWS // SIDE
_LENGTH_LINES = 2 * LINES

_SCORE_SHAPE = Shape(DEPTH, span=4, steps=8)
SCORE_COLUMNS = width_of(_SCORE_SHAPE)  # that a warp takes
_SEVERAL_GRAMS = 3  # as many as two predictors have
_WIDEST_SPAN_FOR_SEVERAL = 4
_GRAM_STEPS = {7: 2, 8: 2}  # by span, where the triangle leaves no room for four


def _own_warp() -> int:
    return block_index() * WARPS + warp_index()


def _line_value(lines: Lines, line: int, index: int, length: int) -> float:
    return lines.values[line * lines.stride + index] if (line < lines.size) & (index < length) else 0.0


# X times lines of coefficients. The lines are the products' rows, and X's rows are their columns.


def _add_products(
    matrix: Matrix, first: int, count: int, left: int, lines: Lines, first_line: int, height: int, x: F64, cells: F64
) -> None:
    """Of ROWS rows from column `left` on, with `height` lines. The squares are in `cells` by lines, and then by rows."""
    while left < matrix.dense:
        j = left + operand_row()
        gain, bias = gain_and_bias(matrix, j)
        for group in range(_ROW_GROUPS):
            i = min(first + SIDE * group + operand_column(), count - 1)
            x[group] = fused_multiply_add(raw_value(matrix, i, j), gain, bias)
        for pair in range(height // LINES):
            line = first_line + LINES * pair + operand_column()
            upper, lower = _line_value(lines, line, j, matrix.dense), _line_value(lines, line + SIDE, j, matrix.dense)
            for group in range(_ROW_GROUPS):
                square = 2 * pair * _ROW_GROUPS + group
                add_two_squares(cells, square, square + _ROW_GROUPS, upper, lower, x[group])
        left += DEPTH


@factory
def predict() -> Kernel:
    """`beta` has a line of coefficients for each predictor. A warp's item of work is ROWS rows of LINES predictors."""
    cell_count = CELLS * LINES // SIDE * _ROW_GROUPS

    @needing(_NEEDS)
    def kernel(count: int, matrix: Matrix, sparse: SparseRows, beta: Lines, eta: Lines) -> None:
        x, cells, groups = own_doubles(_ROW_GROUPS), own_doubles(cell_count), (beta.size + LINES - 1) // LINES
        for item in range(_own_warp(), (count + ROWS - 1) // ROWS * groups, block_count() * WARPS):
            first, first_line = item // groups * ROWS, item % groups * LINES
            clear(cells, cell_count)
            _add_products(matrix, first, count, 0, beta, first_line, LINES, x, cells)
            for index in range(cell_count):
                square, (line, row) = index // CELLS, cell_place(index % CELLS)
                k, i = first_line + square // _ROW_GROUPS * SIDE + line, first + square % _ROW_GROUPS * SIDE + row
                if (k < beta.size) & (i < count):
                    eta.values[k * eta.stride + i] = cells[index]
            if not is_null(sparse.indices):
                sync_warp()  # each lane now takes one row, which others have written
                i = first + lane()
                for k in range(first_line, min(first_line + LINES, beta.size) if i < count else 0):
                    coefficients = advance(beta.values, k * beta.stride + matrix.dense)
                    eta.values[k * eta.stride + i] += sparse_product(sparse, i, coefficients, 0, 1)

    return kernel


@factory
def squared_lengths() -> Kernel:
    """|R x|^2 for each row x, and an upper triangular R whose rows are the `root`'s lines."""
    squares, own_count = _LENGTH_LINES // SIDE, CELLS * _ROW_GROUPS
    cell_count = squares * own_count

    @needing(_NEEDS)
    def kernel(count: int, matrix: Matrix, root: Lines, lengths: F64) -> None:
        x, cells, totals = own_doubles(_ROW_GROUPS), own_doubles(cell_count), own_doubles(own_count)
        for first in range(_own_warp() * ROWS, count, block_count() * WARPS * ROWS):
            clear(totals, own_count)
            for first_line in range(0, root.size, _LENGTH_LINES):
                clear(cells, cell_count)
                _add_products(matrix, first, count, first_line, root, first_line, _LENGTH_LINES, x, cells)
                for index in range(cell_count):
                    totals[index % own_count] += cells[index] * cells[index]
            for index in range(own_count):
                total, i = totals[index], first + index // CELLS * SIDE + cell_place(index % CELLS)[1]
                for mask in (DEPTH, 2 * DEPTH, 4 * DEPTH):  # the lanes that hold the row's other lines
                    total += from_lane_xor(total, mask)
                if (operand_column() == 0) & (i < count):
                    lengths[i] = total

    return kernel


# Sums over the rows. Each warp takes one piece of the sums, and one share of the rows.


def _piece_and_share(pieces: int) -> tuple[int, int]:
    """The warps of a block take different pieces of the same rows, so that one's loads fill the cache for all."""
    return _own_warp() % pieces, _own_warp() // pieces


def _load_in_basis(shape: Shape, matrix: Matrix, first: int, count: int, left: int, x: F64) -> None:
    load(shape, matrix, first, count, left + operand_column(), 0, x)
    for place in range(shape.span):
        gain, bias = gain_and_bias(matrix, left + SIDE * place + operand_column())
        for step in range(shape.steps):
            x[step * shape.span + place] = fused_multiply_add(x[step * shape.span + place], gain, bias)


@factory
def scores() -> Kernel:
    """X' times each line. A piece is SCORE_COLUMNS columns of LINES lines, and the lines' sums follow each other."""
    shape = _SCORE_SHAPE
    span, value_count, cell_count = shape.span, shape.span * shape.steps, 2 * CELLS * shape.span

    @needing(_NEEDS)
    def kernel(count: int, matrix: Matrix, score: Lines, out: Partials) -> None:
        x, cells, panels = own_doubles(value_count), own_doubles(cell_count), -(-matrix.dense // SCORE_COLUMNS)
        clear(cells, cell_count)
        piece, share = _piece_and_share(panels * -(-score.size // LINES))
        if share >= out.shares:
            return
        first_line, left = piece // panels * LINES, piece % panels * SCORE_COLUMNS
        for first in range(share * rows_of(shape), count, out.shares * rows_of(shape)):
            _load_in_basis(shape, matrix, first, count, left, x)
            for step in range(shape.steps):
                line, i = first_line + operand_column(), first + DEPTH * step + operand_row()
                upper, lower = _line_value(score, line, i, count), _line_value(score, line + SIDE, i, count)
                for place in range(span):
                    add_two_squares(cells, place, span + place, upper, lower, x[step * span + place])
        for index in range(cell_count):
            square, (line, column) = index // CELLS, cell_place(index % CELLS)
            k, j = first_line + square // span * SIDE + line, left + square % span * SIDE + column
            if (k < score.size) & (j < matrix.dense):
                out.values[share * out.stride + k * matrix.dense + j] = cells[index]

    return kernel


def grams_at_once(span: int) -> int:
    return _SEVERAL_GRAMS if span <= _WIDEST_SPAN_FOR_SEVERAL else 1


@factory
def grams(span: int) -> Kernel:
    """For at most `span` operands' columns. A piece is `grams_at_once` lines, whose packed triangles follow each other."""
    shape, at_once, triangle_cells = (
        Shape(DEPTH, span, _GRAM_STEPS.get(span, 4)),
        grams_at_once(span),
        CELLS * triangle(span, 0),
    )
    value_count, weight_count, cell_count = span * shape.steps, at_once * shape.steps, at_once * triangle_cells

    @needing(_NEEDS)
    def kernel(count: int, matrix: Matrix, curvature: Lines, out: Partials) -> None:
        x, weights, cells = own_doubles(value_count), own_doubles(weight_count), own_doubles(cell_count)
        clear(cells, cell_count)
        piece, share = _piece_and_share(-(-curvature.size // at_once))
        if share >= out.shares:
            return
        for first in range(share * rows_of(shape), count, out.shares * rows_of(shape)):
            for index in range(weight_count):
                i = first + index // at_once * DEPTH + operand_row()
                weights[index] = _line_value(curvature, piece * at_once + index % at_once, i, count)
            _load_in_basis(shape, matrix, first, count, 0, x)
            for step in range(shape.steps):
                for entry in range(at_once):
                    own_cells = advance(cells, entry * triangle_cells)
                    add_triangle(own_cells, span, advance(x, step * span), weights[step * at_once + entry])
        for entry in range(at_once):
            line = piece * at_once + entry
            if line < curvature.size:
                packed = advance(out.values, share * out.stride + line * triangle(matrix.dense, 0))
                store_triangle(advance(cells, entry * triangle_cells), span, 0, matrix.dense, packed)

    return kernel
