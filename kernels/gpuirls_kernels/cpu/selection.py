"""The median's histogram on the CPU."""

from gpuirls_kernels.arguments import F64, I64
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.histogram import COUNTS, LARGEST, SMALLEST, Binning, bin_of
from gpuirls_kernels.primitives import load_or


@factory
def histogram() -> Kernel:
    def kernel(start: int, stop: int, keys: I64, weights: F64, freq: F64, binning: Binning, out: I64) -> None:
        for row in range(start, stop):
            repeats = int(load_or(freq, row, 1.0))
            if repeats > 0 and load_or(weights, row, 1.0) > 0.0:
                key = keys[row]
                at = bin_of(key, binning)
                out[COUNTS + at] += repeats
                out[SMALLEST + at] = min(out[SMALLEST + at], key)
                out[LARGEST + at] = max(out[LARGEST + at], key)

    return kernel
