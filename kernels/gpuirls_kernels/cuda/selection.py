"""The median's histogram on the device. Its atomics are on integers, so their order does not matter."""

from collections.abc import Callable

from numba import cuda
from numba.cuda import int64

from gpuirls_kernels.code import F64, I64
from gpuirls_kernels.cuda import THREADS
from gpuirls_kernels.primitives import load_or, worker, workers
from gpuirls_kernels.selection import BINS, EMPTY, bin_of


def histogram() -> Callable[..., None]:
    """Each block writes its bins' counts, smallest keys and largest keys to `partial`."""

    def kernel(count: int, keys: I64, w: F64, f: F64, low: int, shift: int, partial: I64) -> None:
        bins = cuda.shared.array((3, BINS), int64)
        for at in range(cuda.threadIdx.x, BINS, THREADS):
            bins[0, at], bins[1, at], bins[2, at] = 0, EMPTY, 0
        cuda.syncthreads()
        for i in range(worker(), count, workers()):
            repeats = int64(load_or(f, i, 1.0))
            if repeats > 0 and load_or(w, i, 1.0) > 0.0:
                key = keys[i]
                at = bin_of(key, low, shift)
                cuda.atomic.add(bins, (0, at), repeats)
                cuda.atomic.min(bins, (1, at), key)
                cuda.atomic.max(bins, (2, at), key)
        cuda.syncthreads()
        for at in range(cuda.threadIdx.x, 3 * BINS, THREADS):
            partial[cuda.blockIdx.x * 3 * BINS + at] = bins[at // BINS, at % BINS]

    return kernel


def merge() -> Callable[..., None]:
    def kernel(partial: I64, parts: int, total: I64) -> None:
        for at in range(worker(), BINS, workers()):
            for first in range(at, parts * 3 * BINS, 3 * BINS):
                total[at] += partial[first]
                total[BINS + at] = min(total[BINS + at], partial[first + BINS])
                total[2 * BINS + at] = max(total[2 * BINS + at], partial[first + 2 * BINS])

    return kernel
