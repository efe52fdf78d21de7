"""The CUDA backend: this rank's rows, sharded over its GPUs."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuirls.arrays import Array
from gpuirls.backends.basis import Basis
from gpuirls.backends.cuda import runtime
from gpuirls.backends.cuda.placement import place
from gpuirls.backends.cuda.shard import Shard, Share
from gpuirls.backends.cuda.tuning import wide_method
from gpuirls.backends.histogram import empty_histogram, merge_histograms
from gpuirls.backends.protocol import Device, GramCosts, combined, host_inverse_root
from gpuirls.backends.request import Request
from gpuirls.comm import nccl
from gpuirls.design.block import Block, Part
from gpuirls.design.local_rows import LocalRows
from gpuirls.errors import DeviceError
from gpuirls.options import Options
from gpuirls.ranks import Comm, Merge, add
from gpuirls_kernels.cuda import fused
from gpuirls_kernels.histogram import Binning

LARGE_SYSTEM = 1024  # from here, a factorization repays its trip to the device

# The columns at which a rough and an exact Gram's arithmetic take as long as reading X, from published rates.
_FULL_FP64_BALANCE, _WEAK_FP64_BALANCE = (40, 40), (100, 5)
_WEIGHTING = 0.2  # of a score sweep


@dataclass(frozen=True)
class Setup:
    gpus: list[runtime.Gpu]
    basis: Basis
    comm: Comm
    group: nccl.Group | None
    tenants: int
    timeout: float


class CudaBackend:
    def __init__(self, parts: Sequence[Part], setup: Setup) -> None:
        self.setup, self.spans_ranks = setup, setup.group is not None
        self.name = "cuda:" + ",".join(str(gpu.index) for gpu in setup.gpus)
        self.order = {id(part): index for index, part in enumerate(parts)}
        dealt: list[list[Share]] = [[] for _ in setup.gpus]
        for part in parts:
            for shares, rows in zip(dealt, part.load().cuts(len(dealt)), strict=False):
                shares.append(Share(part, rows))
        self.shards = [
            Shard(gpu, shares, setup.basis, wide_method(gpu, setup.basis.dense), setup.tenants)
            for gpu, shares in zip(setup.gpus, dealt, strict=True)
        ]

    def on(self, parts: Sequence[Part]) -> "CudaBackend":
        return CudaBackend(parts, self.setup)

    def _visit(self, begin: Callable[[Shard], Any], step: Callable[[Shard, int, Block, Any], Any]) -> list[Any]:
        """Carries a value through each shard's chunks, taking the GPUs in turn so that all of them work at once."""
        while True:
            try:
                values = []
                for shard in self.shards:
                    with shard.gpu:
                        values.append(begin(shard))
                for index in range(max(len(shard.chunks) for shard in self.shards)):
                    for at, shard in enumerate(self.shards):
                        if index < len(shard.chunks):
                            with shard.gpu, shard.fetch(index) as block:
                                values[at] = step(shard, index, block, values[at])
                return values
            except runtime.out_of_memory():
                values, block = [], None
            with shard.gpu:  # outside the handler, whose traceback holds on to device memory
                shard.shrink()

    def _fetch(self, arrays: list[Array]) -> list[np.ndarray]:
        fetched = []
        for shard, array in zip(self.shards, arrays, strict=False):
            with shard.gpu:
                fetched.append(array.get())
        return fetched

    def sweep(self, request: Request[Any]) -> np.ndarray:
        def step(shard: Shard, index: int, block: Block, total: Array) -> Array:
            shard.sweeper.add(block)
            return total

        launch = functools.partial(self._visit, lambda shard: shard.sweeper.begin(request), step)
        if not self.setup.group:
            return functools.reduce(add, self._fetch(launch()))
        # A rank that has failed must say so before the others enter a collective that it will never join.
        totals = self.setup.comm.together(launch, "the sweep to be queued")
        self.setup.group.allreduce(totals, self.setup.timeout)
        return self._fetch(totals[:1])[0]

    def histogram(self, request: Request[Any], binning: Binning, fresh: bool) -> np.ndarray:
        def begin(shard: Shard) -> Array:
            shard.sweeper.prepare(request)
            return shard.gpu.put(empty_histogram())

        def step(shard: Shard, index: int, block: Block, total: Array) -> Array:
            new = index in shard.kept and index not in shard.values
            if new:
                shard.values[index] = shard.gpu.xp.empty(block.rows)
            shard.sweeper.add_to_histogram(block, shard.values.get(index), fresh or new, binning, total)
            return total

        return functools.reduce(merge_histograms, self._fetch(self._visit(begin, step)))

    def each(self, work: Callable[[Device, Block], Any], combine: Merge, divide: bool = True) -> Any:
        def step(shard: Shard, index: int, block: Block, results: dict[Any, Any]) -> dict[Any, Any]:
            chunk = shard.chunks[index]
            results[self.order[id(chunk.part)], chunk.rows.start] = work(shard.sweeper, block)
            return results

        results = {key: result for own in self._visit(lambda shard: {}, step) for key, result in own.items()}
        return combined(combine, (results[key] for key in sorted(results)))

    def alone(self, work: Callable[[Device], Any]) -> Any:
        with self.shards[0].gpu:
            return work(self.shards[0].sweeper)

    def inverse_root(self, gram: np.ndarray) -> np.ndarray | None:
        gpu = self.setup.gpus[0]
        if len(gram) >= LARGE_SYSTEM and not gpu.weak_fp64:
            with gpu, contextlib.suppress(runtime.out_of_memory(), ImportError):
                return device_inverse_root(gpu, gram)
        return host_inverse_root(gram)

    def costs(self, predictors: int = 1) -> GramCosts:
        dense = self.setup.basis.dense
        rough, exact = _WEAK_FP64_BALANCE if self.setup.gpus[0].weak_fp64 else _FULL_FP64_BALANCE
        if predictors > 1:  # the score reads X twice, and there is a float64 Gram for each pair of predictors
            cost = _WEIGHTING + dense / exact * (predictors + 1) / 2
            return GramCosts(cost, cost)
        reads = 1 if dense <= fused.MOST_COLUMNS else 2
        return GramCosts(_WEIGHTING + dense / rough / reads, _WEIGHTING + dense / exact / reads)


def device_inverse_root(gpu: runtime.Gpu, gram: np.ndarray) -> np.ndarray | None:
    import cupyx
    from cupyx.scipy.linalg import solve_triangular

    try:
        with cupyx.errstate(linalg="raise"):  # by default CuPy passes over a failed factorization
            lower = gpu.xp.linalg.cholesky(gpu.put(gram))
    except np.linalg.LinAlgError:
        return None
    inverse = solve_triangular(lower, gpu.xp.eye(len(gram)), lower=True).get().T
    return inverse if np.isfinite(inverse).all() else None


def open_cuda(
    data: LocalRows, basis: Basis, options: Options, comm: Comm, merging: str
) -> tuple[CudaBackend, str] | None:
    """None if the device is "auto" and some rank has no GPU."""
    matrices = [part.x for part in data.parts if isinstance(part, Block)]
    holder = next((x.device.id for x in matrices if not isinstance(x, np.ndarray)), None)
    try:
        placement = place(comm, options.device, holder)
    except DeviceError:
        if options.device == "auto":
            return None
        raise
    gpus = comm.together(lambda: [runtime.gpu(index) for index in placement.indices], "the GPUs to start")
    tree, merged = options.reduce == "tree", sum(map(len, placement.layout)) > 1 and not placement.obstacle
    group = nccl.connect(comm, gpus, placement.layout, tree, options.timeout) if merged else None
    setup = Setup(gpus, basis, comm, group, placement.tenants, options.timeout)
    return comm.together(lambda: CudaBackend(data.parts, setup), "the rows to be placed"), placement.describe(
        merging, tree
    )
