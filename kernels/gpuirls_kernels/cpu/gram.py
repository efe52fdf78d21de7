"""Three ways to add a tile's weighted Gram to a lower triangle. They take the same arguments, and may spoil the tile."""

import math
from typing import NamedTuple

from gpuirls_kernels.arguments import F64, Matrix, Real
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.cpu.vectors import CACHE_LINE, LANES, element_bytes, load, splat, store, syrk, use_wide_vectors
from gpuirls_kernels.cpu.workspace import Square, Tile
from gpuirls_kernels.primitives import advance

_PANEL = 3 * LANES  # columns. LANES lines of three vectors, and their operands, fill the registers.


class Upcoming(NamedTuple):
    """The next block of X, which can be fetched while the arithmetic units are busy."""

    start: F64
    size: int  # in bytes


def upcoming_rows(matrix: Matrix, first: int, rows: int) -> Upcoming:
    """Only rows that lie close together are worth fetching as one run of bytes."""
    packed = (matrix.column_stride == 1) & (matrix.row_stride > 0) & (matrix.row_stride <= 2 * matrix.columns)
    stride = matrix.row_stride if packed else 0
    return Upcoming(advance(matrix.x, first * stride), rows * stride * element_bytes(matrix.x))


class Blas(NamedTuple):
    syrk: int  # its address
    rows: Real  # room for the weighted tile. In float64 that can be the tile itself.


@factory
def narrow(height: int) -> Kernel:
    """For `height` columns, at most two vectors of them, whose whole triangle stays in registers."""
    from gpuirls_kernels.cpu.microkernel import outer_products  # it imports Numba

    widths = [1 + line // LANES for line in range(height)]
    triangle = outer_products(widths, weighted=True, prefetches=max(widths))

    def kernel(rows: int, tile: Tile, weight: F64, gram: Square, upcoming: Upcoming, blas: Blas) -> None:
        triangle((tile.values, 1, tile.stride), (tile.values, tile.stride), (weight, 1), rows, gram, upcoming.start)

    return kernel


@factory
def registers() -> Kernel:
    """In pieces of LANES lines by three vectors, which beat BLAS up to a few hundred columns."""
    from gpuirls_kernels.cpu.microkernel import outer_products  # it imports Numba

    one_vector, two_vectors, three_vectors = (outer_products([width] * LANES, prefetches=1) for width in (1, 2, 3))

    def kernel(rows: int, tile: Tile, weight: F64, gram: Square, upcoming: Upcoming, blas: Blas) -> None:
        for i in range(rows):
            weight[i] = math.sqrt(weight[i])
        for i in range(rows):
            root = splat(weight[i])
            for at in range(i * tile.stride, i * tile.stride + tile.width, LANES):
                store(tile.values, at, load(tile.values, at) * root)

        fetched, unweighted = 0, (weight, 0)
        for column in range(0, tile.width, _PANEL):
            right = advance(tile.values, column), tile.stride
            for line in range(column, tile.width, LANES):
                left = advance(tile.values, line), 1, tile.stride
                out = advance(gram.values, line * gram.stride + column), gram.stride
                ahead = advance(upcoming.start, fetched >> 3)
                if line == column:  # beside the diagonal, the pieces are narrower
                    one_vector(left, right, unweighted, rows, out, ahead)
                elif line == column + LANES:
                    two_vectors(left, right, unweighted, rows, out, ahead)
                else:
                    three_vectors(left, right, unweighted, rows, out, ahead)
                if fetched + CACHE_LINE * rows < upcoming.size:
                    fetched += CACHE_LINE * rows

    return kernel


@factory
def library() -> Kernel:
    """By BLAS, in the precision of `gram`."""

    def kernel(rows: int, tile: Tile, weight: F64, gram: Square, upcoming: Upcoming, blas: Blas) -> None:
        use_wide_vectors()
        for i in range(rows):
            root = math.sqrt(weight[i])
            source, target = advance(tile.values, i * tile.stride), advance(blas.rows, i * tile.stride)
            for j in range(tile.width):
                target[j] = source[j] * root
        syrk(blas.syrk, tile.width, rows, blas.rows, tile.stride, gram.values, gram.stride)

    return kernel
