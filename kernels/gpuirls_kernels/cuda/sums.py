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


def across_warp(value: float) -> float:
    return across_lanes(value, WARP)


def post_warp_sums(values: F64, count: int, scratch: F64) -> None:
    """Each warp's sum of each of its threads' `values`, which are overwritten. No thread may still be reading `scratch`."""
    distance = WARP
    while distance > 1:  # outermost, so that the loop over the values is short enough to unroll
        distance >>= 1
        for index in range(count):
            values[index] += from_lane_xor(values[index], distance)
    if thread_index() % WARP == 0:
        for index in range(count):
            scratch[index * WARPS + thread_index() // WARP] = values[index]


def sum_of_warps(scratch: F64, index: int) -> float:
    """After a barrier. Each thread starts at another warp, so that they read different banks."""
    total = 0.0
    for turn in range(WARPS):
        total += scratch[index * WARPS + (turn + thread_index() // 2) % WARPS]
    return total


def store_scalars(totals: F64, scratch: F64, out: F64) -> None:
    """Adds up the block's threads' `totals`."""
    post_warp_sums(totals, SCALARS, scratch)
    sync_block()
    if thread_index() < SCALARS:
        out[thread_index()] = sum_of_warps(scratch, thread_index())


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
