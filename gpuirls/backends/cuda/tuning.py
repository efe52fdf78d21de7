"""Choosing the wide Gram's method by a short measurement, once for each kind of GPU and width."""

import functools
from collections.abc import Callable

import numpy as np

from gpuirls.backends.basis import Basis
from gpuirls.backends.cuda.runtime import Gpu, out_of_memory
from gpuirls.backends.cuda.sweeps import Sweeper
from gpuirls.backends.protocol import GIVEN, Gram, Request
from gpuirls.design.block import Block
from gpuirls.design.layout import Layout
from gpuirls_kernels import cache
from gpuirls_kernels.cuda import FUSED_COLUMNS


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


def methods(gpu: Gpu) -> list[str]:
    return ["f8", *["tensor"] * gpu.tensor_fp64, "syrk"]


def _measure(gpu: Gpu, columns: int) -> str:
    rows = 128 * gpu.processors
    basis = Basis.centred_at(Layout.plain(("",) * columns, intercept=False))
    x = np.random.default_rng(0).random((rows, columns), np.float32)
    block, weight = Block(gpu.put(x.astype(float))), gpu.put(np.ones(rows))
    times, exact = {}, None
    for method in methods(gpu):
        sweeper = Sweeper(gpu, basis, method)
        total = sweeper.begin(Request(GIVEN, np.zeros(columns), gram=Gram.EXACT))
        try:
            taken = seconds(gpu, functools.partial(sweeper.wide_gram, block, weight), repeats=1)
        except ImportError:  # cuBLAS is not installed
            continue
        # A method wins only if, on this very device, it agrees with the plain kernel.
        exact = total.get() if exact is None else exact
        if np.allclose(total.get(), exact, rtol=1e-10, atol=0):
            times[method] = taken
    return min(times, key=times.__getitem__)


def wide_method(gpu: Gpu, dense: int) -> str:
    if dense <= FUSED_COLUMNS:
        return "f8"
    columns = min(1 << (dense - 1).bit_length(), 1024)
    try:
        with gpu:
            key = ("wide gram", gpu.name, gpu.processors, gpu.xp.__version__, columns)
            return cache.fetch(key, lambda: _measure(gpu, columns).encode()).decode()
    except out_of_memory():
        return "f8"
