"""What a GPU can do at best, and what the backend gets of it. `doctor` and the benchmarks print these."""

import functools
import time
from collections.abc import Callable

import numpy as np

from gpuirls.backends.cuda import tuning
from gpuirls.backends.cuda.runtime import Gpu
from gpuirls.backends.cuda.staging import Stack, Uploader
from gpuirls.backends.cuda.sweeps import Sweeper
from gpuirls.backends.cuda.verification import if_verified
from gpuirls.backends.request import Gram
from gpuirls.backends.roofline import Roof, logistic_request, with_intercept, work
from gpuirls.comm import nccl
from gpuirls.design.block import Block
from gpuirls_kernels.cuda import GramMethod


def roof(gpu: Gpu, doubles: int, side: int) -> Roof:
    """From a read of so many doubles, which is faster than a copy, and a product of two square matrices."""
    with gpu:
        source, square = gpu.xp.ones(doubles), gpu.put(np.random.default_rng(0).random((side, side)))
        bandwidth = source.nbytes / tuning.seconds(gpu, source.sum)
        return Roof(bandwidth, rate=2 * side**3 / tuning.seconds(gpu, lambda: square @ square))


def sweep_seconds(gpu: Gpu, block: Block, gram: Gram, method: GramMethod, repeats: int = 3) -> float:
    """Of a logistic model, on a block that is on the device."""
    with gpu:
        sweeper = Sweeper(gpu, with_intercept(block.x.shape[1]), method, if_verified(gpu))
        sweeper.begin(logistic_request(block.x.shape[1], gram))
        return tuning.seconds(gpu, functools.partial(sweeper.add, block), repeats)


def percent_of_roof(limits: Roof, block: Block, gram: Gram, seconds: float) -> float:
    return limits.percent(work(block.rows, block.x.shape[1], gram), seconds)


def _best_wall_seconds(action: Callable[[], None], repeats: int) -> float:
    times = []
    for _ in range(repeats + 1):  # the first allocates and connects
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return min(times[1:])


def upload_rate(gpu: Gpu, array: np.ndarray, threads: int) -> float:
    """In bytes a second, from ordinary host memory, as a fit sends its rows."""
    with gpu:
        uploader, target = Uploader(gpu, threads), gpu.xp.empty(array.nbytes, np.uint8)

        def upload() -> None:
            uploader.send(Stack([array]), target)
            gpu.copy_stream.synchronize()

        return array.nbytes / _best_wall_seconds(upload, repeats=3)


def allreduce_seconds(group: nccl.Group, doubles: int, timeout: float) -> float:
    buffers = []
    for gpu in group.gpus:
        with gpu:
            buffers.append(gpu.xp.zeros(doubles))
    return _best_wall_seconds(lambda: group.allreduce(buffers, timeout), repeats=10)
