"""Gram products on tensor cores. A fragment is the part of an operand or a result that one lane holds.

An operand is 4 rows of 8 columns of X, of which lane l holds row l % 4 of column l // 4. Both sides of X'WX take that
layout, so one register serves both. A result is a square of 8 x 8 cells, of which lane l holds two neighbours.
"""

from gpuirls_kernels.arguments import F64, Matrix, triangle
from gpuirls_kernels.cuda import WARP
from gpuirls_kernels.cuda.device import tall_tensor_multiply, tensor_multiply, thread_index

DEPTH = 4  # an operand's rows
SIDE = 8  # its columns, and a square's side
CELLS = 2  # of a square, in each lane


def warp_index() -> int:
    """Within the block."""
    return thread_index() // WARP


def operand_row() -> int:
    return thread_index() % DEPTH


def operand_column() -> int:
    return thread_index() % WARP // DEPTH


def cell_place(cell: int) -> tuple[int, int]:
    """The row and column, in its square, of one of the lane's cells."""
    return operand_column(), CELLS * operand_row() + cell


def gain_and_bias(matrix: Matrix, column: int) -> tuple[float, float]:
    """In the solver's basis a value is raw * gain + bias. That rounds once, as the gain is a power of two.

    Both are zero for the padding that follows the design's columns.
    """
    if column >= matrix.dense:
        return 0.0, 0.0
    return matrix.scale[column], -matrix.shift[column] * matrix.scale[column]


def add_square(cells: F64, square: int, a: float, b: float) -> None:
    """Adds a'b to one of the squares whose fragments lie side by side in `cells`."""
    at = CELLS * square
    cells[at], cells[at + 1] = tensor_multiply(a, b, cells[at], cells[at + 1])


def add_two_squares(cells: F64, upper: int, lower: int, upper_a: float, lower_a: float, b: float) -> None:
    """`add_square` twice with one b, which is one instruction where the card has it."""
    top, bottom = CELLS * upper, CELLS * lower
    cells[top], cells[top + 1], cells[bottom], cells[bottom + 1] = tall_tensor_multiply(
        upper_a, lower_a, b, cells[top], cells[top + 1], cells[bottom], cells[bottom + 1]
    )


def add_triangle(cells: F64, span: int, x: F64, weight: float) -> None:
    """Adds x' diag(weight) x for `span` operands side by side. The squares are packed as a lower triangle's entries."""
    if span % 2:
        add_square(cells, 0, weight * x[0], x[0])
    for pair in range(span // 2):
        a = span % 2 + 2 * pair
        upper_a, lower_a = weight * x[a], weight * x[a + 1]
        for b in range(span):  # a loop of fixed length is sure to unroll
            if b <= a:
                add_two_squares(cells, triangle(a, b), triangle(a + 1, b), upper_a, lower_a, x[b])
        add_square(cells, triangle(a + 1, a + 1), lower_a, x[a + 1])


def store_square(cells: F64, square: int, top: int, left: int, size: int, packed: F64) -> None:
    """Writes what lies within a packed lower triangle of `size` rows, of a square whose corner is (top, left)."""
    for cell in range(CELLS):
        row, column = cell_place(cell)
        if (left + column <= top + row) & (top + row < size):
            packed[triangle(top + row, left + column)] = cells[CELLS * square + cell]


def store_triangle(cells: F64, span: int, corner: int, size: int, packed: F64) -> None:
    """Writes what `add_triangle` has added up, from place `corner` on the diagonal."""
    for a in range(span):
        for b in range(span):
            if b <= a:
                store_square(cells, triangle(a, b), corner + SIDE * a, corner + SIDE * b, size, packed)
