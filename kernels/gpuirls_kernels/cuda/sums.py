"""Sums across threads and blocks. The order is fixed and nothing is atomic, so a repeated run gives the same bits."""

from collections.abc import Callable
from typing import Any

from numba import cuda

from gpuirls_kernels.code import F64
from gpuirls_kernels.cuda import THREADS, WARP
from gpuirls_kernels.primitives import worker, workers


def across_lanes(value: float, count: int) -> float:
    """The sum over each run of `count` lanes, a power of two. The whole warp must call it."""
    while count > 1:
        count >>= 1
        value += cuda.shfl_xor_sync(0xFFFFFFFF, value, count)
    return value


def store_block_sum(value: float, scratch: Any, out: F64, at: int) -> None:
    t = cuda.threadIdx.x
    value = across_lanes(value, WARP)
    cuda.syncthreads()
    if t % WARP == 0:
        scratch[t // WARP] = value
    cuda.syncthreads()
    if t == 0:
        for warp in range(1, THREADS // WARP):
            value += scratch[warp]
        out[at] = value


def triangle(row: int, column: int) -> int:
    return row * (row + 1) // 2 + column


def merge() -> Callable[..., None]:
    """Adds `parts` partial sums, `step` apart from `first`, to the total from `at`."""

    def kernel(count: int, partial: F64, first: int, parts: int, step: int, total: F64, at: int) -> None:
        for k in range(worker(), count, workers()):
            value = 0.0
            for part in range(parts):
                value += partial[first + part * step + k]
            total[at + k] += value

    return kernel


def fold() -> Callable[..., None]:
    """Adds the lower triangle of a square matrix to the packed total."""

    def kernel(size: int, square: F64, total: F64, at: int) -> None:
        for k in range(worker(), size * size, workers()):
            if k % size <= k // size:
                total[at + triangle(k // size, k % size)] += square[k]

    return kernel
