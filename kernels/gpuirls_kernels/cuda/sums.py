"""Sums across threads and blocks. The order is fixed and nothing is atomic, so a repeated run gives the same bits."""

from typing import NamedTuple

from gpuirls_kernels.arguments import F64, Pointer, triangle
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.cuda import THREADS, WARP, WARPS
from gpuirls_kernels.cuda.device import block_index, from_lane_xor, sync_block, thread_index
from gpuirls_kernels.primitives import worker, workers
from gpuirls_kernels.rows.tally import SCALARS

SCALAR_SCRATCH = WARPS * SCALARS  # the shared doubles that `store_scalars` needs


class Partials(NamedTuple):
    """Sums over shares of the rows, each in a line of its own, which `merge` adds up."""

    values: F64
    shares: int
    stride: int


def clear(values: Pointer, size: int) -> None:
    for index in range(size):
        values[index] = 0.0


def across_lanes(value: float, count: int) -> float:
    """The sum over each run of `count` lanes, a power of two. The whole warp must call it."""
    while count > 1:
        count >>= 1
        value += from_lane_xor(value, count)
    return value


def store_scalars(totals: F64, scratch: F64, out: F64) -> None:
    """Adds up the block's threads' `totals`. No thread may still be reading `scratch`."""
    thread = thread_index()
    for scalar in range(SCALARS):
        warp_total = across_lanes(totals[scalar], WARP)
        if thread % WARP == 0:
            scratch[thread // WARP * SCALARS + scalar] = warp_total
    sync_block()
    if thread < SCALARS:
        total = 0.0
        for warp in range(WARPS):
            total += scratch[warp * SCALARS + thread]
        out[thread] = total


@factory
def merge() -> Kernel:
    """Adds `count` sums to `total`. `lanes` lanes take a sum together: a warp if there are many shares, or else one."""

    def kernel(count: int, partials: Partials, lanes: int, total: F64) -> None:
        lane, at_once = thread_index() % lanes, THREADS // lanes
        for first in range(block_index() * at_once, count, workers() // lanes):
            index, value = first + thread_index() // lanes, 0.0
            for share in range(lane, partials.shares if index < count else 0, lanes):
                value += partials.values[share * partials.stride + index]
            value = across_lanes(value, lanes)
            if index < count and lane == 0:
                total[index] += value

    return kernel


@factory
def pack() -> Kernel:
    """Adds the lower triangle of a square matrix to a packed one."""

    def kernel(size: int, square: F64, packed: F64) -> None:
        for cell in range(worker(), size * size, workers()):
            row, column = cell // size, cell % size
            if column <= row:
                packed[triangle(row, column)] += square[cell]

    return kernel
