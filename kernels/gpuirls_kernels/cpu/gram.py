"""Adding a tile's weighted Gram to the lower triangle of `out`. Each form takes the same arguments."""

import math
from collections.abc import Callable

from gpuirls_kernels.code import F64, Real
from gpuirls_kernels.cpu.simd import LANES, advance, load, outer_products, splat, store, syrk, use_wide_vectors

_one, _two, _three = (outer_products([width] * LANES) for width in (1, 2, 3))


def narrow(height: int) -> Callable[..., None]:
    """For `height` columns, at most two vectors of them, whose whole triangle stays in registers."""
    triangle = outer_products([1 + i // LANES for i in range(height)], weighted=True)

    def kernel(
        tile: F64, rows: int, width: int, stride: int, weight: F64, out: F64, step: int,
        spare: F64, blas: int, ahead: int, ahead_bytes: int,
    ) -> None:  # fmt: skip
        triangle(tile, tile, stride, rows, weight, out, step, ahead)

    return kernel


def registers() -> Callable[..., None]:
    """Register tiles, which beat BLAS up to a few hundred columns. The next block of X starts at `ahead`."""

    def kernel(
        tile: F64, rows: int, width: int, stride: int, weight: F64, out: F64, step: int,
        spare: F64, blas: int, ahead: int, ahead_bytes: int,
    ) -> None:  # fmt: skip
        for i in range(rows):
            weight[i] = math.sqrt(weight[i])
        for i in range(rows):
            root = splat(weight[i])
            for j in range(i * stride, i * stride + width, LANES):
                store(tile, j, load(tile, j) * root)
        done = 0
        for j in range(0, width, 3 * LANES):
            right = advance(tile, j)
            for i in range(j, width, LANES):
                left, cell = advance(tile, i), advance(out, i * step + j)
                if i == j:
                    _one(left, right, stride, rows, weight, cell, step, ahead + done)
                elif i == j + LANES:
                    _two(left, right, stride, rows, weight, cell, step, ahead + done)
                else:
                    _three(left, right, stride, rows, weight, cell, step, ahead + done)
                if done + 64 * rows < ahead_bytes:
                    done += 64 * rows

    return kernel


def library() -> Callable[..., None]:
    """BLAS syrk at address `blas`, in the precision of `out` and `spare`."""

    def kernel(
        tile: F64, rows: int, width: int, stride: int, weight: F64, out: Real, step: int,
        spare: Real, blas: int, ahead: int, ahead_bytes: int,
    ) -> None:  # fmt: skip
        use_wide_vectors()
        for i in range(rows):
            root = math.sqrt(weight[i])
            source, target = advance(tile, i * stride), advance(spare, i * stride)
            for j in range(width):
                target[j] = source[j] * root
        syrk(blas, width, rows, spare, stride, out, step)

    return kernel
