"""Choosing the wide Gram's method by a measurement, once for each kind of GPU, driver and width."""

import functools
from collections.abc import Callable

import numpy as np

from gpuirls.backends.basis import Basis
from gpuirls.backends.cuda.runtime import Gpu, out_of_memory
from gpuirls.backends.cuda.sweeps import Sweeper
from gpuirls.backends.cuda.verification import AGREEMENT, if_verified
from gpuirls.backends.request import Gram, prior_weights
from gpuirls.design.block import Block
from gpuirls_kernels import cache
from gpuirls_kernels.cuda import GramMethod, fused

# Of the trial's X, for each multiprocessor. An A100 then takes over half a millisecond, and Python's share is small.
TRIAL_BYTES = 2**21
_WIDEST_TRIAL = 1024
_CLEAR_GAIN = 0.9  # a method that is no faster than this is within the noise of the one before it


def seconds(gpu: Gpu, work: Callable[[], object], repeats: int = 3) -> float:
    """The best time on the device, after a run that compiles and warms up."""
    times = []
    for _ in range(repeats + 1):
        begin = gpu.stream.record()
        work()
        end = gpu.stream.record()
        end.synchronize()
        times.append(gpu.xp.cuda.get_elapsed_time(begin, end) / 1000)
    return min(times[1:])


def methods(gpu: Gpu) -> list[GramMethod]:
    """The first needs no library and no special hardware."""
    return [GramMethod.DOUBLE, *([GramMethod.TENSOR] if gpu.tensor_fp64 else []), GramMethod.SYRK]


def wide_method(gpu: Gpu, dense: int) -> GramMethod:
    if dense <= fused.MOST_COLUMNS:  # one kernel nearly always sweeps so few, so there is nothing to measure
        return GramMethod.TENSOR if gpu.tensor_fp64 else GramMethod.DOUBLE
    columns = min(1 << (dense - 1).bit_length(), _WIDEST_TRIAL)
    versions = gpu.xp.__version__, gpu.xp.cuda.runtime.driverGetVersion()
    key = "wide gram", gpu.name, gpu.processors, versions, columns
    try:
        if columns not in gpu.wide_methods:
            with gpu:
                gpu.wide_methods[columns] = GramMethod(
                    cache.fetch(key, lambda: _fastest(gpu, columns).encode()).decode()
                )
        return gpu.wide_methods[columns]
    except out_of_memory():
        return GramMethod.DOUBLE


def _fastest(gpu: Gpu, columns: int) -> GramMethod:
    """A method wins only if, on this very device, it agrees with the plain kernel."""
    piece = gpu.put(np.random.default_rng(0).random((TRIAL_BYTES // (np.dtype(float).itemsize * columns), columns)))
    block = Block(gpu.xp.concatenate([piece] * gpu.processors))
    weight = gpu.xp.ones(block.rows)
    best, best_seconds, plain = GramMethod.DOUBLE, np.inf, None
    for method in methods(gpu):
        sweeper = Sweeper(gpu, Basis.plain(columns), method, if_verified(gpu))
        total = sweeper.begin(prior_weights(columns, Gram.EXACT))
        try:
            taken = seconds(gpu, functools.partial(sweeper.wide_gram, block, weight))
        except ImportError:  # cuBLAS is not installed
            continue
        plain = total.get() if plain is None else plain
        if taken < _CLEAR_GAIN * best_seconds and np.allclose(total.get(), plain, rtol=AGREEMENT, atol=0):
            best, best_seconds = method, taken
    return best
