"""The CUDA backend: this rank's rows, sharded over its GPUs."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from gpuirls import resources
from gpuirls.arrays import Array
from gpuirls.backends.basis import Basis
from gpuirls.backends.cuda import runtime
from gpuirls.backends.cuda.costs import gram_costs
from gpuirls.backends.cuda.roots import device_inverse_root
from gpuirls.backends.cuda.shard import Chunk, Shard, too_little_memory
from gpuirls.backends.cuda.shares import deal
from gpuirls.backends.cuda.tuning import wide_method
from gpuirls.backends.histogram import empty_histogram, merge_histograms
from gpuirls.backends.protocol import Device, GramCosts, combined
from gpuirls.backends.request import Request
from gpuirls.backends.roots import LARGE_SYSTEM, InverseRoot, congruence, host_inverse_root
from gpuirls.backends.threads import parallel
from gpuirls.comm import nccl
from gpuirls.design.block import Block, Part
from gpuirls.design.dataset.cache import DatasetCache
from gpuirls.ranks import Comm, Merge, Message, add
from gpuirls_kernels.histogram import Binning

T = TypeVar("T")

_SMALL_SAMPLE = 2**28  # bytes. One GPU sweeps fewer in the time that it takes to launch a second.


@dataclass(frozen=True)
class Setup:
    gpus: list[runtime.Gpu]
    basis: Basis
    comm: Comm
    group: nccl.Group | None
    tenants: int  # the most ranks on one of the GPUs
    timeout: float
    threads: int  # of the host
    dataset_cache: DatasetCache | None = None


class CudaBackend:
    def __init__(self, parts: Sequence[Part], setup: Setup, used_gpus: int | None = None) -> None:
        """The rows go to the first `used_gpus`. Any others only take part in the merging."""
        self.setup, self.spans_ranks = setup, setup.group is not None
        self.name = "cuda:" + ",".join(str(gpu.index) for gpu in setup.gpus)
        dealt, self.shards = deal(parts, used_gpus or len(setup.gpus)), []
        with runtime.faults_reported(self.name):
            for place, gpu in enumerate(setup.gpus):
                shares, method = dealt[place] if place < len(dealt) else [], wide_method(gpu, setup.basis.dense)
                with gpu:
                    self.shards.append(
                        Shard(gpu, shares, setup.basis, method, setup.tenants, setup.threads, setup.dataset_cache)
                    )

    @property
    def streamed_bytes(self) -> int:
        return sum(shard.streamed_bytes for shard in self.shards)

    def on(self, parts: Sequence[Part], basis: Basis | None = None) -> "CudaBackend":
        setup = replace(self.setup, basis=basis or self.setup.basis)
        if sum(part.nbytes for part in parts) > _SMALL_SAMPLE:
            return CudaBackend(parts, setup)
        if setup.comm.size > 1:  # the other ranks' NCCL expects every GPU
            return CudaBackend(parts, setup, used_gpus=1)
        return CudaBackend(parts, replace(setup, gpus=setup.gpus[:1], group=None))

    def expect(self, requests: Sequence[Request[Any]]) -> None:
        """A process that has opened a GPU starts no others."""

    def sweep(self, request: Request[Any]) -> np.ndarray:
        def step(shard: Shard, chunk: Chunk, block: Block, total: Array) -> None:
            shard.sweeper.add(block)

        def launch() -> list[Array]:
            return self._visit(lambda shard: shard.sweeper.begin(request), step, request.columns)

        if not self.setup.group:
            return functools.reduce(add, self._download(launch()))
        # A rank that has failed must say so before the others enter a collective that it will never join.
        totals = self.setup.comm.together(launch, "the sweep to be queued")
        with runtime.faults_reported(self.name):
            self.setup.group.allreduce(totals, self.setup.timeout)
        return self._download(totals[:1])[0]

    def histogram(self, request: Request[Any], binning: Binning, fresh: bool) -> np.ndarray:
        def begin(shard: Shard) -> Array:
            shard.sweeper.prepare(request)
            return shard.gpu.put(empty_histogram())

        def step(shard: Shard, chunk: Chunk, block: Block, total: Array) -> None:
            is_new = chunk.is_resident and chunk.values is None
            if is_new:
                chunk.values = shard.gpu.xp.empty(block.rows)
            shard.sweeper.add_to_histogram(block, chunk.values, fresh or is_new, binning, total)

        return functools.reduce(merge_histograms, self._download(self._visit(begin, step)))

    def each(self, work: Callable[[Device, Block], Message], combine: Merge, divide: bool = True) -> Message:
        def step(shard: Shard, chunk: Chunk, block: Block, results: list[Message]) -> None:
            results.append(work(shard.sweeper, block))

        by_shard: list[list[Message]] = self._visit(lambda shard: [], step)
        return combined(combine, (result for results in by_shard for result in results))

    def _visit(
        self, begin: Callable[[Shard], T], step: Callable[[Shard, Chunk, Block, T], None], columns: bool = True
    ) -> list[T]:
        """Each shard's total, which `step` adds its chunks to. The GPUs take turns, so that all of them work at once.

        If one runs out of memory, it plans for less, and all start again.
        """
        with runtime.faults_reported(self.name):
            while True:
                totals: list[T] = []
                try:
                    for turn in range(max(1, *(len(shard.chunks) for shard in self.shards))):
                        for place, shard in enumerate(self.shards):
                            with shard.gpu:
                                totals += [] if turn else [begin(shard)]
                                self._step(shard, turn, step, totals[place], columns)
                    return totals
                except runtime.out_of_memory():
                    totals.clear()
                with shard.gpu:  # outside the handler, whose traceback holds on to device memory
                    shard.shrink()

    @staticmethod
    def _step(shard: Shard, turn: int, step: Callable[[Shard, Chunk, Block, T], None], total: T, columns: bool) -> None:
        for chunk in shard.chunks[turn : turn + 1]:
            with shard.fetch(chunk, columns) as block:
                step(shard, chunk, block, total)

    def _download(self, arrays: list[Array]) -> list[np.ndarray]:
        """One from each of the first shards."""
        on_host = []
        with runtime.faults_reported(self.name):
            for shard, array in zip(self.shards, arrays, strict=False):
                with shard.gpu:
                    on_host.append(array.get())
        return on_host

    def alone(self, work: Callable[[Device], T]) -> T:
        with runtime.faults_reported(self.name), self.shards[0].gpu:
            return work(self.shards[0].sweeper)

    def memories(self) -> list[int | None]:
        return [shard.budget for shard in self.shards]

    def side_by_side(self, work: Callable[[int, Device], T], places: Sequence[int]) -> list[T]:
        """Such work waits for its results, so each GPU has a thread of the host."""

        def on_gpu(place: int) -> T:
            shard = self.shards[place]
            with runtime.faults_reported(self.name), np.errstate(all="ignore"), shard.gpu:
                try:
                    return work(place, shard.sweeper)
                except runtime.out_of_memory():
                    raise too_little_memory(shard.gpu.index, self.setup.basis) from None

        return parallel(on_gpu, places, len(self.shards))

    def inverse_root(self, gram: np.ndarray) -> InverseRoot | None:
        return self._algebra(len(gram), lambda gpu: device_inverse_root(gpu, gram), lambda: host_inverse_root(gram))

    def congruence(self, outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
        return self._algebra(
            len(inner), lambda gpu: congruence(gpu.put(outer), gpu.put(inner)).get(), lambda: congruence(outer, inner)
        )

    def _algebra(self, columns: int, on_gpu: Callable[[runtime.Gpu], T], on_host: Callable[[], T]) -> T:
        """Work on p x p matrices goes to a GPU if it is large, and the GPU has the FP64 units, room and libraries."""
        if columns < LARGE_SYSTEM:
            return on_host()
        gpu = self.setup.gpus[0]
        if not gpu.weak_fp64:
            with runtime.faults_reported(self.name), gpu, contextlib.suppress(runtime.out_of_memory(), ImportError):
                return on_gpu(gpu)
        with resources.serial_blas.lifted(self.setup.threads):
            return on_host()

    def costs(self, predictors: int = 1) -> GramCosts:
        return gram_costs(self.setup.gpus[0], self.setup.basis, predictors)
