"""The median's histogram on the CPU."""

from collections.abc import Callable

from gpuirls_kernels.code import F64, I64
from gpuirls_kernels.primitives import load_or
from gpuirls_kernels.selection import BINS, bin_of


def histogram() -> Callable[..., None]:
    """`out` holds each bin's count, then its smallest key, then its largest."""

    def kernel(start: int, stop: int, keys: I64, w: F64, f: F64, low: int, shift: int, out: I64) -> None:
        for i in range(start, stop):
            count = int(load_or(f, i, 1.0))
            if count > 0 and load_or(w, i, 1.0) > 0.0:
                key = keys[i]
                at = bin_of(key, low, shift)
                out[at] += count
                out[BINS + at] = min(out[BINS + at], key)
                out[2 * BINS + at] = max(out[2 * BINS + at], key)

    return kernel
