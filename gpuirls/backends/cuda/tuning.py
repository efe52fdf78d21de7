"""Choosing the wide Gram's method by a short measurement, once for each kind of GPU and width."""

import functools
from collections.abc import Callable

import numpy as np

from gpuirls.backends.basis import Basis
from gpuirls.backends.cuda.runtime import Gpu, out_of_memory
from gpuirls.backends.cuda.sweeps import Sweeper
from gpuirls.backends.request import Gram, prior_weights
from gpuirls.design.block import Block
from gpuirls_kernels import cache
from gpuirls_kernels.cuda import GramMethod, fused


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


def _measure(gpu: Gpu, columns: int) -> GramMethod:
    rows = 128 * gpu.processors
    basis = Basis.plain(columns)
    x = np.random.default_rng(0).random((rows, columns), np.float32)
    block, weight = Block(gpu.put(x.astype(float))), gpu.put(np.ones(rows))
    times, exact = {}, None
    for method in methods(gpu):
        sweeper = Sweeper(gpu, basis, method)
        total = sweeper.begin(prior_weights(columns, Gram.EXACT))
        try:
            taken = seconds(gpu, functools.partial(sweeper.wide_gram, block, weight), repeats=1)
        except ImportError:  # cuBLAS is not installed
            continue
        # A method wins only if, on this very device, it agrees with the plain kernel.
        exact = total.get() if exact is None else exact
        if np.allclose(total.get(), exact, rtol=1e-10, atol=0):
            times[method] = taken
    return min(times, key=times.__getitem__)


def wide_method(gpu: Gpu, dense: int) -> GramMethod:
    if dense <= fused.MOST_COLUMNS:
        return GramMethod.DOUBLE
    columns = min(1 << (dense - 1).bit_length(), 1024)
    try:
        with gpu:
            key = ("wide gram", gpu.name, gpu.processors, gpu.xp.__version__, columns)
            return GramMethod(cache.fetch(key, lambda: _measure(gpu, columns).encode()).decode())
    except out_of_memory():
        return GramMethod.DOUBLE
