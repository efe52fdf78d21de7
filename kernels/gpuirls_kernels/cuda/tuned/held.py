"""Rows of X that a warp holds in its registers.

A warp reads `abreast` rows with each load, and takes `steps` such sets of rows at a time. All their loads are issued
before the first is used, which is what keeps the memory busy. With four rows abreast, the values are tensor operands:

    column       0  1  2 ..  7 |  8  9 .. 15 | ..     a lane holds `span` values of each of its rows
    step 0, row 0: lane  0  4  8 .. 28 |  0  4 .. 28
            row 1:       1  5  9 .. 29 |  1  5 .. 29
            ..
    step 1, row 4:       0  4  8 .. 28 |  0  4 .. 28

Where a row is too long for one warp, a team of several shares out its columns.
"""

from typing import NamedTuple

from gpuirls_kernels.arguments import F64, Matrix
from gpuirls_kernels.cuda import WARP
from gpuirls_kernels.cuda.device import from_lane_xor, thread_index
from gpuirls_kernels.cuda.tuned.fragments import warp_index
from gpuirls_kernels.primitives import advance

_MOST_HALVINGS = 5  # of a warp's lanes


class Shape(NamedTuple):
    abreast: int  # 4, or 1 if the rows are contiguous
    span: int
    steps: int  # a power of two, and no more than the lanes along a row
    team: int = 1  # warps

    def __str__(self) -> str:
        return f"{width_of(self)}x{rows_of(self)}" + (f"/{self.team}" if self.team > 1 else "")


def lanes_along(shape: Shape) -> int:
    """The lanes of one warp that share a row."""
    return WARP // shape.abreast


def width_of(shape: Shape) -> int:
    return shape.team * shape.span * lanes_along(shape)


def rows_of(shape: Shape) -> int:
    return shape.steps * shape.abreast


def lane_row(shape: Shape) -> int:
    return thread_index() % shape.abreast


def lane_column(shape: Shape) -> int:
    return thread_index() % WARP // shape.abreast


def first_column(shape: Shape) -> int:
    """The lane's. Its others follow `lanes_along` apart."""
    return warp_index() % shape.team * shape.span * lanes_along(shape) + lane_column(shape)


def own_row(shape: Shape) -> int:
    """The one whose total `add_along_rows` leaves in this lane. Lanes past the first `rows_of` repeat those."""
    return thread_index() % rows_of(shape)


def load(shape: Shape, matrix: Matrix, first: int, count: int, column: int, certain: int, x: F64) -> None:
    """Fills x[step * span + place] with raw values, from this row and column on. X has the lane's first `certain`.

    An earlier row stands in for any that would follow the last, and the caller must give those no weight.
    """
    stride = 1 if shape.abreast == 1 else matrix.column_stride
    row = min(first + lane_row(shape), count - 1)
    cells, rows_left = advance(matrix.x, row * matrix.row_stride + column * stride), min(count - row, WARP)
    for step in range(shape.steps):
        for place in range(shape.span):
            ahead = place * lanes_along(shape)
            is_real = (place < certain) | (column + ahead < matrix.columns)
            x[step * shape.span + place] = cells[ahead * stride] if is_real else 0.0
        if (step + 1) * shape.abreast < rows_left:
            cells = advance(cells, shape.abreast * matrix.row_stride)


def add_along_rows(shape: Shape, shares: F64) -> float:
    """The warp's total for the lane's `own_row`, from each lane's share of each step. It overwrites the shares.

    In each round a lane keeps half of its steps and passes the others on, so there is about one shuffle for each step.
    """
    for halving in range(_MOST_HALVINGS):
        half = shape.steps >> (halving + 1)
        keeps_upper = lane_column(shape) & half != 0
        for step in range(shape.steps // 2):
            if step < half:
                lower, upper = shares[step], shares[step + half]
                passed = from_lane_xor(lower if keeps_upper else upper, half * shape.abreast)
                shares[step] = (upper if keeps_upper else lower) + passed
    total = shares[0]
    for doubling in range(_MOST_HALVINGS):
        if rows_of(shape) << doubling < WARP:
            total += from_lane_xor(total, rows_of(shape) << doubling)
    return total
