"""The median's histogram on the device. Its atomics are on integers, so their order does not matter.

They go to global memory, where 64-bit ones are native: in shared memory each is a compare-and-swap loop. Most keys
fall outside the bracket or repeat their neighbours, and those are counted in registers.
"""

from typing import NamedTuple

from gpuirls_kernels.arguments import F64, I64
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.cuda import WARP
from gpuirls_kernels.cuda.device import atomic_add, atomic_max, atomic_min, from_lane_xor
from gpuirls_kernels.histogram import BINS, COUNTS, LARGEST, NO_KEY, SMALLEST, Binning, bin_of
from gpuirls_kernels.primitives import lane, load_or, worker, workers


class Bin(NamedTuple):
    size: int
    smallest: int
    largest: int


def _joined(first: Bin, second: Bin) -> Bin:
    return Bin(first.size + second.size, min(first.smallest, second.smallest), max(first.largest, second.largest))


def _add_to(out: I64, index: int, found: Bin) -> None:
    if found.size:
        atomic_add(out, COUNTS + index, found.size)
        atomic_min(out, SMALLEST + index, found.smallest)
        atomic_max(out, LARGEST + index, found.largest)


def _add_warps_to(out: I64, index: int, found: Bin) -> None:
    mask = WARP
    while mask > 1:
        mask >>= 1
        size, smallest, largest = found
        found = _joined(
            found, Bin(from_lane_xor(size, mask), from_lane_xor(smallest, mask), from_lane_xor(largest, mask))
        )
    if lane() == 0:
        _add_to(out, index, found)


@factory
def histogram() -> Kernel:
    def kernel(count: int, keys: I64, weights: F64, freq: F64, binning: Binning, out: I64) -> None:
        below = above = latest = Bin(0, NO_KEY, 0)
        latest_index = 0
        for row in range(worker(), count, workers()):
            repeats = int(load_or(freq, row, 1.0))
            if repeats <= 0 or load_or(weights, row, 1.0) <= 0.0:
                continue
            index, found = bin_of(keys[row], binning), Bin(repeats, keys[row], keys[row])
            if index == 0:
                below = _joined(below, found)
            elif index == BINS - 1:
                above = _joined(above, found)
            elif index == latest_index:
                latest = _joined(latest, found)
            else:
                _add_to(out, latest_index, latest)
                latest_index, latest = index, found
        _add_to(out, latest_index, latest)
        _add_warps_to(out, 0, below)
        _add_warps_to(out, BINS - 1, above)

    return kernel
