"""Each dense row's squared length after a triangular product, |x'L|^2, which takes as long as a Gram."""

from typing import NamedTuple

from gpuirls_kernels.arguments import F64, Matrix
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.cpu.gram import upcoming_rows
from gpuirls_kernels.cpu.tiles import Reader
from gpuirls_kernels.cpu.vectors import CACHE_LINE, LANES, ROWS_AT_ONCE, call, load, store_totals
from gpuirls_kernels.cpu.workspace import BLOCK, ETA, VALUE, Workspace
from gpuirls_kernels.primitives import advance

PANEL = 3 * LANES  # of L's columns, to a multiple of which it is padded
SCRATCH_SIZE = BLOCK * LANES  # a vector of partial sums for each row


class Triangle(NamedTuple):
    """L, row-major."""

    values: F64
    stride: int


@factory
def driver() -> Kernel:
    """`zeros` are coefficients for the reader."""
    from gpuirls_kernels.cpu.microkernel import outer_products  # it imports Numba

    add_squares = outer_products([PANEL // LANES] * LANES, prefetches=1, squared=True)

    def kernel(
        start: int,
        stop: int,
        space: Workspace,
        out: F64,
        reader: Reader,
        height: int,
        matrix: Matrix,
        zeros: F64,
        lower: Triangle,
    ) -> None:
        tile, sums = space.tile, space.scratch
        for first in range(start, stop, height):
            count = min(height, stop - first)
            call(reader.address, first, count, matrix, reader.starts, zeros, tile, advance(space.lines, ETA))
            for at in range(height * LANES):
                sums[at] = 0.0

            upcoming, fetched = upcoming_rows(matrix, first + count, count), 0
            for column in range(0, matrix.dense, PANEL):
                right, depth = (
                    (advance(lower.values, column * lower.stride + column), lower.stride),
                    matrix.dense - column,
                )
                for i in range(0, count, LANES):
                    left, own = (
                        (advance(tile.values, i * tile.stride + column), tile.stride, 1),
                        (advance(sums, i * LANES), LANES),
                    )
                    add_squares(left, right, (zeros, 0), depth, own, advance(upcoming.start, fetched >> 3))
                    fetched = min(fetched + CACHE_LINE * depth, upcoming.size)

            for i in range(0, count, ROWS_AT_ONCE):
                four = advance(sums, i * LANES)
                a, b, c, d = load(four, 0), load(four, LANES), load(four, 2 * LANES), load(four, 3 * LANES)
                store_totals(space.lines, VALUE + i, a, b, c, d)
            for i in range(count):
                out[first + i] = space.lines[VALUE + i]

    return kernel
