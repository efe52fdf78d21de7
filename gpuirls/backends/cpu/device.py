"""The CPU as a `Device`."""

import functools
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from gpuirls.backends.basis import Basis
from gpuirls.backends.batch import BatchRequest
from gpuirls.backends.cpu.batch import sweep_runs
from gpuirls.backends.cpu.joint import JointSweep
from gpuirls.backends.cpu.lengths import LengthSweep, suits_a_triangle
from gpuirls.backends.cpu.levels import CpuLevels
from gpuirls.backends.cpu.single import SingleSweep
from gpuirls.backends.cpu.sweep import Sweep
from gpuirls.backends.dense import lengths_by_lines
from gpuirls.backends.histogram import empty_histogram, merge_histograms
from gpuirls.backends.request import Request, Sums
from gpuirls.backends.threads import parallel, useful_threads
from gpuirls.design.block import Block
from gpuirls.design.store import Store
from gpuirls_kernels import cpu
from gpuirls_kernels.arguments import Runs
from gpuirls_kernels.code import Code, Kernel
from gpuirls_kernels.cpu import selection
from gpuirls_kernels.cpu.sweep import Outputs
from gpuirls_kernels.histogram import Binning
from gpuirls_kernels.rows import OwnSums


class Cpu:
    xp: ModuleType = np
    scratch_bytes = 2**21  # about a second-level cache
    longest_run: int | None = None

    def __init__(self, basis: Basis, threads: int) -> None:
        self.basis, self.threads = basis, threads
        self._sweeps: dict[tuple[object, ...], Sweep] = {}

    def begin(self, request: Request[Any]) -> Sweep:
        return self._sweep_for(request).begin(request)

    def _sweep_for(self, request: Request[Any]) -> Sweep:
        kind = request.gram, request.columns, request.beta.shape, request.entries
        if kind not in self._sweeps:
            self._sweeps[kind] = (JointSweep if request.joint else SingleSweep)(self.basis, request, self.threads)
        return self._sweeps[kind]

    def put(self, array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(array)

    def place(self, block: Block) -> Block:
        return block

    def levels(self, store: Store | None, bounds: np.ndarray, shared: np.ndarray) -> CpuLevels:
        return CpuLevels(self, store, bounds, shared)

    def with_basis(self, basis: Basis) -> "Cpu":
        return Cpu(basis, self.threads)

    def map(self, code: Code[Kernel], start: int, stop: int, *arguments: object) -> None:
        cpu.load(code)(start, stop, *arguments)

    def sums(self, block: Block, request: Request[OwnSums]) -> Sums[OwnSums]:
        sweep = self.begin(request)
        sweep.add(block)
        return request.unpack(sweep.packed(), self.basis)

    def terms(self, block: Block, request: Request[Any]) -> tuple[np.ndarray, np.ndarray]:
        outputs = self.store(block, request, Outputs(score=np.empty(block.rows), curvature=np.empty(block.rows)))
        return outputs.score, outputs.curvature

    def terms_and_sums(self, block: Block, request: Request[OwnSums]) -> tuple[np.ndarray, np.ndarray, Sums[OwnSums]]:
        score, curvature = self.terms(block, request)
        return score, curvature, request.unpack(self._sweep_for(request).packed(), self.basis)

    def values(self, block: Block, request: Request[Any]) -> np.ndarray:
        return self.store(block, request, Outputs(value=np.empty(block.rows))).value

    def squared_lengths(self, block: Block, root: np.ndarray) -> np.ndarray:
        # A root with under half as many columns as rows is cheaper as it is.
        if suits_a_triangle(self.basis, block.rows) and 2 * root.shape[1] >= len(root):
            return LengthSweep(self.basis, root, self.threads).of(block)
        return lengths_by_lines(self, block, root)

    def sweep_runs(self, block: Block, request: BatchRequest, runs: Runs) -> np.ndarray:
        return sweep_runs(block, self.basis, request, runs, self.threads)

    def store(self, block: Block, request: Request[Any], outputs: Outputs) -> Outputs:
        sweep = self.begin(request)
        assert isinstance(sweep, SingleSweep)
        sweep.store(block, outputs)
        return outputs


class CountedValues(NamedTuple):
    values: np.ndarray
    weights: np.ndarray | None  # a value of weight zero is left out
    freq: np.ndarray | None


def histogram_of(vectors: Sequence[CountedValues], binning: Binning, threads: int = 1) -> np.ndarray:
    shares = useful_threads(sum(len(each.values) for each in vectors), threads)

    def count(share: int) -> np.ndarray:
        out, kernel = empty_histogram(), cpu.load(selection.histogram())
        for each in vectors:
            rows = len(each.values)
            kernel(rows * share // shares, rows * (share + 1) // shares, each, binning, out)
        return out

    return functools.reduce(merge_histograms, parallel(count, range(shares), threads))
