"""The CPU backend. Each thread sweeps a fixed range of every block, and their sums merge in order."""

import ctypes
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
from scipy.linalg import lapack

from gpuirls_kernels import cpu
from gpuirls_kernels.code import Code
from gpuirls_kernels.rows import SCALARS

from .. import resources
from ..comm import Merge
from ..data.block import Block, Part, on_host
from .basis import Basis
from .protocol import (
    Device,
    Gram,
    Request,
    empty_histogram,
    fold,
    host_inverse_root,
    merge_histograms,
    real,
    row_args,
    sparse_args,
    strides,
)

_BLAS_FROM = 320  # columns; below this, register tiles beat syrk
_LEAST_WORK = 100_000  # cells; a thread with less costs more to wake than it saves
_LARGE_SYSTEM = 1500


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(threads, "gpuirls")


def parallel(work: Callable[..., Any], items: Sequence[Any], threads: int) -> list[Any]:
    if len(items) < 2 or threads < 2:
        return [work(item) for item in items]
    others = [_pool(threads - 1, os.getpid()).submit(work, item) for item in items[1:]]
    try:
        return [work(items[0]), *(other.result() for other in others)]
    finally:
        wait(others)  # they hold bare addresses of the caller's arrays


@functools.cache
def _syrk(kind: str) -> int:
    from scipy.linalg import cython_blas

    capsule = ctypes.py_object(cython_blas.__pyx_capi__["dsyrk" if kind == "f8" else "ssyrk"])
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name)


def _aligned(size: int, dtype: str = "f8") -> np.ndarray:
    raw = np.zeros(size + 16, dtype)
    return raw[-raw.ctypes.data % 64 // raw.itemsize :][:size]


def _address(factory: str, *args: Any, kind: str = "f8") -> int:
    return cpu.load(Code(factory, args, kind)).address


class _Sweep:
    """One request's tiles and sums, for each thread. In them the dense columns are padded to whole vectors."""

    def __init__(self, basis: Basis, request: Request, threads: int) -> None:
        self.request, self.basis = request, request.basis(basis)
        dense, sparse, lanes = self.basis.dense, self.basis.size - self.basis.dense, cpu.vector_lanes()
        self.width = width = -(-dense // lanes) * lanes
        self.stride = width if width <= 16 else -(-width // 8) * 8 | 8  # an odd number of cache lines spreads over L1
        self.step = width + sparse + bool(sparse)
        self.own = np.concatenate([np.arange(dense), width + np.arange(sparse)])
        self.shift, self.scale, self.beta = (_aligned(size) for size in (width, width, self.step))
        self.shift[:dense], self.scale[:dense] = self.basis.kernel_form
        self.beta[self.own] = request.beta[self.basis.layout.position]

        self.wide = bool(request.gram) and width >= _BLAS_FROM
        self.kind = "f4" if self.wide and request.gram == Gram.ROUGH and not sparse else "f8"
        self.block = cpu.BLOCK if self.wide else min(max(3072 // max(width, 1) // 32 * 32, 32), cpu.BLOCK)
        if request.gram:
            self.block = max(self.block, 64)
            threads = min(threads, max(1, resources.memory() // (32 * self.step**2)))
        self.threads = threads
        self.spaces: list[tuple[Any, ...]] = []

    def _space(self) -> tuple[Any, ...]:
        tile, work = _aligned(cpu.BLOCK * self.stride), _aligned((5 + SCALARS) * cpu.BLOCK)
        work[4 * cpu.BLOCK : 5 * cpu.BLOCK] = 1.0
        spare = _aligned(tile.size, self.kind) if self.kind == "f4" else tile
        return tile, spare, work, _aligned(self.step), _aligned(self.step**2, self.kind) if self.request.gram else None

    def add(self, block: Block, score: np.ndarray | None = None, curvature: np.ndarray | None = None) -> None:
        request, columns = self.request, self.basis.layout.columns
        x, sparse = block.x, block.sparse if request.columns else None
        down, across = strides(x) if columns else (0, 1)
        layout = "rows" if across == 1 or columns < 2 else "columns" if down == 1 else "neither"
        gram = "cpu.gram.library" if self.wide else "cpu.gram.registers"
        shared = (
            self.block if layout == "rows" else cpu.BLOCK,
            _address("cpu.tiles.loader", layout, kind=real(x) if columns else "f8"),
            _address("cpu.sweep.rows", request.row),
            _address(gram, kind=self.kind) if request.gram else 0,
            _syrk(self.kind) if self.wide else 0,
            _address("cpu.sparse.predict") if sparse else 0,
            _address("cpu.sparse.accumulate") if sparse else 0,
            x.ctypes.data, down, across, x.strides[0] if layout == "rows" and down <= 2 * columns else 0, columns,
            *sparse_args(block), *row_args(block, request),
            self.shift, self.scale, self.beta, self.width, self.stride, self.step,
        )  # fmt: skip
        cells = block.rows * (self.width + 8) * (1 + self.width // 32 * bool(request.gram))
        count = min(self.threads, 1 + cells // _LEAST_WORK)
        self.spaces += [self._space() for _ in range(count - len(self.spaces))]
        driver = cpu.load(Code("cpu.sweep.driver"))

        def run(thread: int) -> None:
            start, stop = (block.rows * edge // count for edge in (thread, thread + 1))
            driver(start, stop, *shared, *self.spaces[thread], score, curvature)

        parallel(run, range(count), self.threads)

    def packed(self) -> np.ndarray:
        if not self.spaces:
            return np.zeros(self.request.length)
        _, _, works, scores, grams = zip(*self.spaces, strict=True)
        with np.errstate(invalid="ignore", over="ignore"):
            parts = [sum(works)[5 * cpu.BLOCK :].reshape(SCALARS, -1).sum(axis=1), sum(scores)[self.own]]
            if self.request.gram:
                for other in grams[1:]:
                    np.add(grams[0], other, out=grams[0])
                square = grams[0].reshape(self.step, self.step).take(self.own, 0).take(self.own, 1)
                parts.append(lapack.dtrttp(square.T)[0])
        return np.concatenate(parts)


class Cpu:
    xp: Any = np
    scratch_bytes = 2**21

    def __init__(self, basis: Basis, threads: int) -> None:
        self.basis, self.threads = basis, threads

    def put(self, array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(array)

    def map(self, code: Code, start: int, stop: int, *args: Any) -> None:
        cpu.load(code)(start, stop, *args)

    def terms(self, block: Block, request: Request) -> tuple[np.ndarray, np.ndarray]:
        score, curvature = np.empty(block.rows), np.empty(block.rows)
        _Sweep(self.basis, request, self.threads).add(block, score, curvature)
        return score, curvature

    def sums(self, block: Block, request: Request) -> np.ndarray:
        sweep = _Sweep(self.basis, request, self.threads)
        sweep.add(block)
        return sweep.packed()


class CpuBackend:
    name, spans_ranks = "cpu", False

    def __init__(self, parts: list[Part], basis: Basis, threads: int) -> None:
        self.parts = [part.convert(on_host) if isinstance(part, Block) else part for part in parts]
        self.basis, self.threads = basis, threads
        self._scores: dict[int, np.ndarray] = {}
        self._divided: dict[int, list[Block]] = {}

    def on(self, parts: list[Part]) -> "CpuBackend":
        return CpuBackend(parts, self.basis, self.threads)

    def sweep(self, request: Request) -> np.ndarray:
        sweep = _Sweep(self.basis, request, self.threads)
        for part in self.parts:
            sweep.add(part.load())
        return sweep.packed()

    def histogram(self, request: Request, low: int, shift: int, fresh: bool) -> np.ndarray:
        total = empty_histogram()
        for index, part in enumerate(self.parts):
            block, kept = part.load(), self._scores.get(index)
            scores = np.empty(block.rows) if kept is None else kept
            if fresh or kept is None:
                once = Block(block.x, block.y, block.weights, None, block.offset, block.extra, block.sparse)
                _Sweep(self.basis, request, self.threads).add(once, scores)
            if block is part:  # rows on disk keep nothing in memory
                self._scores[index] = scores

            def count(rows: slice, block: Block = block, scores: np.ndarray = scores) -> np.ndarray:
                out = empty_histogram()
                kernel = cpu.load(Code("cpu.selection.histogram"))
                kernel(rows.start, rows.stop, scores, block.weights, block.freq, low, shift, out)
                return out

            shares = list(block.cuts(min(self.threads, 1 + block.rows // _LEAST_WORK)))
            total = functools.reduce(merge_histograms, parallel(count, shares, self.threads), total)
        return total

    def _pieces(self, index: int) -> list[Block]:
        """A block's share for each thread. Those in memory are made once, so that a model's notes on them last."""
        if index in self._divided:
            return self._divided[index]
        block = self.parts[index].load()
        count = min(self.threads, 1 + block.rows * self.basis.size // _LEAST_WORK)
        pieces = [block.take(rows) for rows in block.cuts(count)]
        if block is self.parts[index]:
            self._divided[index] = pieces
        return pieces

    def each(self, work: Callable[[Device, Block], Any], combine: Merge, divide: bool = True) -> Any:
        if not divide:
            return fold(combine, (work(Cpu(self.basis, self.threads), part.load()) for part in self.parts))
        alone = functools.partial(work, Cpu(self.basis, 1))
        results = (parallel(alone, self._pieces(index), self.threads) for index in range(len(self.parts)))
        return fold(combine, (result for group in results for result in group))

    def inverse_root(self, gram: np.ndarray) -> np.ndarray | None:
        if len(gram) < _LARGE_SYSTEM:
            return host_inverse_root(gram)
        with resources.serial_blas.lifted(self.threads):
            return host_inverse_root(gram)

    def costs(self) -> tuple[float, float]:
        """From the shape alone, not from a clock, so that a repeated fit takes the same path."""
        dense = self.basis.dense
        exact = 0.5 + dense * dense / (dense + 10) / 40
        return exact / 2 if dense >= _BLAS_FROM else exact, exact
