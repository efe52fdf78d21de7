"""The CPU backend."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpuirls import resources
from gpuirls.arrays import on_host
from gpuirls.backends.basis import Basis
from gpuirls.backends.cpu_sweep import BLAS_FROM, LEAST_WORK, Sweep, parallel
from gpuirls.backends.protocol import Device, Request, empty_histogram, fold, host_inverse_root, merge_histograms
from gpuirls.design.block import Block, Part
from gpuirls.ranks import Merge
from gpuirls_kernels import cpu
from gpuirls_kernels.code import Code

_LARGE_SYSTEM = 1500


def histogram_of(vectors: list[tuple[Any, Any, Any]], low: int, shift: int, threads: int = 1) -> np.ndarray:
    """Of host scores, each given with its weights and frequencies."""

    def count(thread: int) -> np.ndarray:
        out, kernel = empty_histogram(), cpu.load(Code("cpu.selection.histogram"))
        for scores, weights, freq in vectors:
            kernel(
                len(scores) * thread // used, len(scores) * (thread + 1) // used, scores, weights, freq, low, shift, out
            )
        return out

    used = min(threads, 1 + sum(len(scores) for scores, _, _ in vectors) // LEAST_WORK)
    return functools.reduce(merge_histograms, parallel(count, range(used), threads))


class Cpu:
    xp: Any = np
    scratch_bytes = 2**21

    def __init__(self, basis: Basis, threads: int) -> None:
        self.basis, self.threads = basis, threads
        self._sweeps: dict[tuple[int, bool], Sweep] = {}

    def begin(self, request: Request) -> Sweep:
        if (key := (request.gram, request.columns)) not in self._sweeps:
            self._sweeps[key] = Sweep(self.basis, request, self.threads)
        return self._sweeps[key].begin(request)

    def put(self, array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(array)

    def map(self, code: Code, start: int, stop: int, *args: Any) -> None:
        cpu.load(code)(start, stop, *args)

    def terms(self, block: Block, request: Request) -> tuple[np.ndarray, np.ndarray]:
        score, curvature = np.empty(block.rows), np.empty(block.rows)
        self.begin(request).add(block, score, curvature)
        return score, curvature

    def sums(self, block: Block, request: Request) -> np.ndarray:
        sweep = self.begin(request)
        sweep.add(block)
        return sweep.packed()


class CpuBackend:
    name, spans_ranks = "cpu", False

    def __init__(self, parts: Sequence[Part], basis: Basis, threads: int) -> None:
        self.parts = [part.convert(on_host) if isinstance(part, Block) else part for part in parts]
        self.basis, self.threads = basis, threads
        self.device = Cpu(basis, threads)
        self._scores: dict[int, np.ndarray] = {}
        self._divided: dict[int, list[Block]] = {}

    def on(self, parts: Sequence[Part]) -> "CpuBackend":
        return CpuBackend(parts, self.basis, self.threads)

    def sweep(self, request: Request) -> np.ndarray:
        sweep = self.device.begin(request)
        for part in self.parts:
            sweep.add(part.load())
        return sweep.packed()

    def histogram(self, request: Request, low: int, shift: int, fresh: bool) -> np.ndarray:
        total = empty_histogram()
        for index, part in enumerate(self.parts):
            block, kept = part.load(), self._scores.get(index)
            scores = np.empty(block.rows) if kept is None else kept
            if fresh or kept is None:
                self.device.begin(request).add(replace(block, freq=None), scores)
            if block is part:  # rows on disk keep nothing in memory
                self._scores[index] = scores
            total = merge_histograms(
                total, histogram_of([(scores, block.weights, block.freq)], low, shift, self.threads)
            )
        return total

    def _pieces(self, index: int) -> list[Block]:
        """A block's share for each thread. Those in memory are made once, so that a model's notes on them last."""
        if index in self._divided:
            return self._divided[index]
        block = self.parts[index].load()
        count = min(self.threads, 1 + block.rows * self.basis.size // LEAST_WORK)
        pieces = [block.take(rows) for rows in block.cuts(count)]
        if block is self.parts[index]:
            self._divided[index] = pieces
        return pieces

    def each(self, work: Callable[[Device, Block], Any], combine: Merge, divide: bool = True) -> Any:
        if not divide:
            return fold(combine, (work(self.device, part.load()) for part in self.parts))

        def alone(block: Block) -> Any:
            with np.errstate(all="ignore"):  # as on the calling thread
                return work(Cpu(self.basis, 1), block)

        results = (parallel(alone, self._pieces(index), self.threads) for index in range(len(self.parts)))
        return fold(combine, (result for group in results for result in group))

    def alone(self, work: Callable[[Device], Any]) -> Any:
        with resources.serial_blas.lifted(self.threads):
            return work(self.device)

    def inverse_root(self, gram: np.ndarray) -> np.ndarray | None:
        if len(gram) < _LARGE_SYSTEM:
            return host_inverse_root(gram)
        with resources.serial_blas.lifted(self.threads):
            return host_inverse_root(gram)

    def costs(self) -> tuple[float, float]:
        """From the shape alone, not from a clock, so that a repeated fit takes the same path."""
        dense, size, rows = self.basis.dense, self.basis.size, sum(part.rows for part in self.parts)
        sparse = self.parts[0].load().sparse if size > dense and self.parts else None
        entries = sparse.indices.size / self.parts[0].rows if sparse else 0
        operations = dense * dense + 8 * entries * (entries + dense / 2) + (size**3 + 500 * size**2) / max(rows, 1)
        exact = 0.5 + operations / (dense + 10 + 2 * entries) / 40
        return exact / 2 if dense >= BLAS_FROM and not sparse else exact, exact
