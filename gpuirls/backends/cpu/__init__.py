"""The CPU backend."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from gpuirls import resources
from gpuirls.arrays import Array, on_host
from gpuirls.backends.basis import Basis
from gpuirls.backends.batch import BatchRequest
from gpuirls.backends.cpu.batch import sweep_shared_rows
from gpuirls.backends.cpu.device import CountedValues, Cpu, histogram_of
from gpuirls.backends.cpu.single import BLAS_FROM, SingleSweep
from gpuirls.backends.histogram import empty_histogram, merge_histograms
from gpuirls.backends.protocol import Device, GramCosts, combined
from gpuirls.backends.request import Request
from gpuirls.backends.roots import InverseRoot, congruence, host_inverse_root
from gpuirls.backends.threads import parallel, useful_threads
from gpuirls.columns import Columns
from gpuirls.design.block import Block, Part
from gpuirls.ranks import Merge, Message
from gpuirls_kernels import cpu
from gpuirls_kernels.cpu.sweep import Outputs, terms
from gpuirls_kernels.histogram import Binning

T = TypeVar("T")

_THREADED_SYSTEM = 1500  # columns; a smaller factorization is over before BLAS's threads have woken

# A model of a sweep's time, fitted to measurements. Its unit is the time to read one cell of X.
_ROW_FUNCTION = 10
_SPARSE_ENTRY = 2
_GRAM_CELLS = 40  # of a square Gram, that are added to in that time
_SCATTERED = 8  # times as long, for the cells of sparse columns
_HANDLING = 500  # cells' additions, to clear, merge and unpack one cell of the Gram
_TILE_COPY = 0.5  # of a score sweep
_PREDICTORS_A_READ = 3  # a sweep with this many more predictors takes the time of another read of X


def _in_place_if_it_can_be(array: Array) -> Array:
    """A sweep reads columns where they lie."""
    return array if isinstance(array, Columns) and array.are_contiguous else on_host(array)


class CpuBackend:
    name, spans_ranks = "cpu", False

    def __init__(self, parts: Sequence[Part], basis: Basis, threads: int) -> None:
        self.parts = [part.convert(_in_place_if_it_can_be) if isinstance(part, Block) else part for part in parts]
        self.basis, self.threads = basis, threads
        self.device = Cpu(basis, threads)
        # By the index of a part. Only parts in memory have these, as rows on disk must keep nothing there.
        self._values: dict[int, np.ndarray] = {}
        self._divided: dict[int, list[Block]] = {}

    def on(self, parts: Sequence[Part], basis: Basis | None = None) -> "CpuBackend":
        return CpuBackend(parts, basis or self.basis, self.threads)

    def expect(self, requests: Sequence[Request[Any]]) -> None:
        if cpu.is_untouched() and self.parts and not cpu.is_compiled(terms(cast(Any, requests[0].row))):
            from gpuirls_kernels.cpu.ahead import start_helpers  # spares later processes its imports

            block = self.parts[0].load()
            codes = (code for own in requests for code in SingleSweep(self.basis, own, 1).main_kernels(block))
            start_helpers(list(dict.fromkeys(codes)), self.threads - 1)

    def sweep(self, request: Request[Any]) -> np.ndarray:
        if isinstance(request, BatchRequest):
            return sweep_shared_rows(self.parts, self.basis, request, self.threads)
        sweep = self.device.begin(request)
        for part in self.parts:
            sweep.add(part.load())
        return sweep.packed()

    def histogram(self, request: Request[Any], binning: Binning, fresh: bool) -> np.ndarray:
        total = empty_histogram()
        for index, part in enumerate(self.parts):
            block, kept = part.load(), self._values.get(index)
            values = np.empty(block.rows) if kept is None else kept
            if fresh or kept is None:
                self.device.store(block, request, Outputs(value=values))
            if block is part:
                self._values[index] = values
            counted = CountedValues(values, block.weights, block.freq)
            total = merge_histograms(total, histogram_of([counted], binning, self.threads))
        return total

    def each(self, work: Callable[[Device, Block], Message], combine: Merge, divide: bool = True) -> Message:
        self._gather_columns()
        if not divide:
            return combined(combine, (work(self.device, part.load()) for part in self.parts))

        def on_one_thread(block: Block) -> Message:
            with np.errstate(all="ignore"):  # as on the calling thread
                return work(Cpu(self.basis, 1), block)

        by_part = (parallel(on_one_thread, self._pieces(index), self.threads) for index in range(len(self.parts)))
        return combined(combine, (result for results in by_part for result in results))

    def _gather_columns(self) -> None:
        """Work outside a sweep needs X in one array."""
        for index, part in enumerate(self.parts):
            if isinstance(part, Block) and isinstance(part.x, Columns):
                threads = useful_threads(part.rows * self.basis.dense, self.threads)
                self.parts[index] = replace(part, x=part.x.gathered(functools.partial(parallel, threads=threads)))

    def _pieces(self, index: int) -> list[Block]:
        """A block's share for each thread. Those in memory are made once, so that a model's notes on them last."""
        if index in self._divided:
            return self._divided[index]
        block = self.parts[index].load()
        pieces = [block.take(rows) for rows in block.cuts(useful_threads(block.rows * self.basis.size, self.threads))]
        if block is self.parts[index]:
            self._divided[index] = pieces
        return pieces

    def alone(self, work: Callable[[Device], T]) -> T:
        with resources.serial_blas.lifted(self.threads):
            return work(self.device)

    def memories(self) -> list[int | None]:
        return [None] * self.threads

    def side_by_side(self, work: Callable[[int, Device], T], places: Sequence[int]) -> list[T]:
        def on_one_thread(place: int) -> T:
            with np.errstate(all="ignore"):  # as on the calling thread
                return work(place, Cpu(self.basis, 1))

        return parallel(on_one_thread, places, self.threads)

    def inverse_root(self, gram: np.ndarray) -> InverseRoot | None:
        if len(gram) < _THREADED_SYSTEM:
            return host_inverse_root(gram)
        return self.alone(lambda _: host_inverse_root(gram))

    def congruence(self, outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
        if len(inner) < _THREADED_SYSTEM:
            return congruence(outer, inner)
        return self.alone(lambda _: congruence(outer, inner))

    def costs(self, predictors: int = 1) -> GramCosts:
        dense, size, rows = self.basis.dense, self.basis.size, sum(part.rows for part in self.parts)
        sparse = self.parts[0].load().sparse if size > dense and self.parts else None
        entries = sparse.indices.size / self.parts[0].rows if sparse else 0

        reads = 1 if predictors == 1 else 1 + predictors / _PREDICTORS_A_READ
        score_time = dense * reads + (_ROW_FUNCTION + _SPARSE_ENTRY * entries) * predictors
        row_cells = (dense * dense + _SCATTERED * entries * (entries + dense / 2)) * predictors * (predictors + 1) / 2
        solving_cells = (size * predictors) ** 3 + _HANDLING * (size * predictors) ** 2
        exact = _TILE_COPY + (row_cells + solving_cells / max(rows, 1)) / score_time / _GRAM_CELLS
        in_float32 = predictors == 1 and dense >= BLAS_FROM and not sparse
        return GramCosts(rough=exact / 2 if in_float32 else exact, exact=exact)
