"""What device="auto" weighs: a fit's time on this rank's cores, against starting GPUs and sending them the rows.

The rates are fixed, so that the same call always runs in the same place. They are rounded from fits on an H200 and
on the 16 cores of its host.
"""

import math
from typing import NamedTuple

from gpuirls.arrays import is_on_gpu
from gpuirls.backends.basis import Basis
from gpuirls.design.block import Block
from gpuirls.design.local_rows import LocalRows

_SWEEPS, _GRAMS = 9, 1.5  # of a usual fit

# Of one thread.
_READ_RATE = 8e9  # bytes a second
_ROW_RATE = 2e8  # row functions a second
_MULTIPLY_RATE = 2e10  # multiply-adds a second
_THREADS_THAT_FILL_MEMORY = 12  # more of them read no faster

_GPU_START = 2.0  # seconds for a context, CuPy's import and the kernels' loading, once they are compiled
_UPLOAD_RATE_A_THREAD, _FASTEST_UPLOAD = 6e9, 3e10  # bytes a second
_BYTES_A_GPU = 4e9  # with less to do than these two, another GPU costs more to start than it saves
_CPU_SECONDS_A_GPU = 100


class Workload(NamedTuple):
    """Of one rank."""

    nbytes: int
    sweep_seconds: float  # on the CPU, as is the next
    gram_seconds: float
    threads: int

    @classmethod
    def of(cls, data: LocalRows, basis: Basis, threads: int) -> "Workload":
        nbytes, rows = sum(part.nbytes for part in data.parts), data.rows
        predictors = len(data.classes) - 1 if data.classes else 1
        reading = nbytes / (_READ_RATE * min(threads, _THREADS_THAT_FILL_MEMORY))
        row_functions = rows * predictors / (_ROW_RATE * threads)
        gram = rows * (basis.dense * predictors) ** 2 / (2 if predictors == 1 else 4) / (_MULTIPLY_RATE * threads)
        return cls(nbytes, _SWEEPS * (reading + row_functions), _GRAMS * gram, threads)

    @property
    def cpu_seconds(self) -> float:
        return self.sweep_seconds + self.gram_seconds

    @property
    def upload_rate(self) -> float:
        return min(self.threads * _UPLOAD_RATE_A_THREAD, _FASTEST_UPLOAD)

    @property
    def is_worth_a_gpu(self) -> bool:
        return self.cpu_seconds > _GPU_START + self.nbytes / self.upload_rate

    def is_worth_streaming(self, streamed_bytes: int) -> bool:
        """Rows that do not fit on the GPUs are sent again in every sweep, which only a wide Gram can repay."""
        saved = self.gram_seconds + self.sweep_seconds * (1 - streamed_bytes / self.nbytes)
        return saved > _GPU_START + (self.nbytes + _SWEEPS * streamed_bytes) / self.upload_rate

    @property
    def useful_gpus(self) -> int:
        return max(1, math.ceil(max(self.nbytes / _BYTES_A_GPU, self.cpu_seconds / _CPU_SECONDS_A_GPU)))


def holding_gpu(data: LocalRows) -> int | None:
    """The GPU that X is on already."""
    return next((part.x.device.id for part in data.parts if isinstance(part, Block) and is_on_gpu(part.x)), None)


def votes_for_gpus(data: LocalRows, work: Workload, calls_user: bool) -> bool:
    """One rank's say."""
    has_columns_there = bool(data.dataset_cache and any(data.dataset_cache.on_gpus.values()))
    return holding_gpu(data) is not None or ((has_columns_there or work.is_worth_a_gpu) and not calls_user)
