"""Running the CPU's compiled sweep. Every block is cut into fixed ranges, whose sums merge in order."""

import ctypes
import functools
import os
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
from scipy.linalg import lapack

from gpuirls import resources
from gpuirls.backends.basis import Basis
from gpuirls.backends.protocol import Gram, Request, real, row_args, sparse_args, strides
from gpuirls.design.block import Block
from gpuirls_kernels import cpu
from gpuirls_kernels.code import Code
from gpuirls_kernels.rows import SCALARS

BLAS_FROM = 320  # columns; below this, register tiles beat syrk
LEAST_WORK = 100_000  # cells; a thread with less costs more to wake than it saves
_DRIVER = Code("cpu.sweep.driver")


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(threads, "gpuirls")


def parallel(work: Callable[..., Any], items: Sequence[Any], threads: int) -> list[Any]:
    """The results in order. Each thread takes the next item when it is free."""
    if len(items) < 2 or threads < 2:
        return [work(item) for item in items]
    waiting, results = deque(enumerate(items)), [None] * len(items)

    def serve() -> None:
        while True:
            try:
                index, item = waiting.popleft()
            except IndexError:
                return
            results[index] = work(item)

    others = [_pool(threads - 1, os.getpid()).submit(serve) for _ in range(min(threads, len(items)) - 1)]
    try:
        serve()
    finally:
        waiting.clear()
        wait(others)  # they hold bare addresses of the caller's arrays
    for other in others:
        other.result()
    return results


@functools.cache
def _syrk(kind: str) -> int:
    from scipy.linalg import cython_blas

    capsule = ctypes.py_object(cython_blas.__pyx_capi__["dsyrk" if kind == "f8" else "ssyrk"])
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name)


@functools.cache
def _address(factory: str, *args: Any, kind: str = "f8") -> int:
    return cpu.load(Code(factory, args, kind)).address


def _arena(*sizes: int) -> tuple[list[np.ndarray], list[int]]:
    """Zeroed float64 arrays that start on cache lines, and their addresses."""
    raw = np.zeros(sum(sizes) + 8 * len(sizes) + 8)
    base, arrays, addresses = raw.ctypes.data, [], []
    at = -base % 64 // 8
    for size in sizes:
        arrays.append(raw[at : at + size])
        addresses.append(base + 8 * at)
        at += -(-size // 8) * 8
    return arrays, addresses


class _Space:
    """One range's tile and sums."""

    def __init__(self, sweep: "Sweep") -> None:
        tile, single = cpu.BLOCK * sweep.stride, sweep.kind == "f4"
        square = sweep.step**2 * bool(sweep.gram)
        arrays, addresses = _arena(
            tile, tile // 2 * single, cpu.SUMS + SCALARS * cpu.BLOCK, sweep.step, -(-square // (1 + single))
        )
        self.tile, _, work, self.score, gram = arrays
        work[cpu.ONES : cpu.ONES + cpu.BLOCK] = 1.0
        self.scalars, self.gram = work[cpu.SUMS :].reshape(SCALARS, -1), gram.view(sweep.kind)[:square]
        self.addresses = addresses[0], addresses[single], *addresses[2:4], addresses[4] if square else None
        self.flat = self.tile[: 0 if sweep.columns else 2 * cpu.BLOCK]  # an intercept's sums, by position

    def clear(self) -> None:
        for sums in (self.scalars, self.score, self.gram, self.flat):
            sums.fill(0)


class Sweep:
    """The work space for one kind of request. In it the dense columns are padded to whole vectors."""

    def __init__(self, basis: Basis, request: Request, threads: int) -> None:
        self.basis, self.gram, self.columns = request.basis(basis), request.gram, request.columns
        dense, sparse, lanes = self.basis.dense, self.basis.size - self.basis.dense, cpu.vector_lanes()
        self.width = width = -(-dense // lanes) * lanes
        self.stride = width if width <= 16 else -(-width // 8) * 8 | 8  # an odd number of cache lines spreads over L1
        self.step = -(-(width + sparse + 1) // 8) * 8 if sparse else self.stride
        self.own: Any = np.concatenate([np.arange(dense), width + np.arange(sparse)]) if sparse else slice(dense)
        (shift, scale, _, ones, self.beta), addresses = _arena(width, width, width, width, self.step)
        (shift[:dense], scale[:dense]), ones[:] = self.basis.kernel_form, 1.0
        self.constants = *addresses, width, self.stride, self.step

        self.wide = bool(self.gram) and width >= BLAS_FROM
        self.kind = "f4" if self.wide and self.gram == Gram.ROUGH and not sparse else "f8"
        self.block = (
            cpu.BLOCK if self.wide else min(max(2048 // max(width, 1) // 32 * 32, 64 if self.gram else 32), cpu.BLOCK)
        )
        self.threads = min(threads, max(1, resources.memory() // (32 * self.step**2))) if self.gram else threads
        self.spaces: list[_Space] = []
        self._planned: Any = None

    def begin(self, request: Request) -> "Sweep":
        self.request, self.used = request, 0
        self.beta[self.own] = request.beta[self.basis.layout.position]
        for space in self.spaces:
            space.clear()
        return self

    def _plan(self, block: Block) -> tuple[list[Any], int]:
        """The driver's arguments that all ranges share, as plain numbers, and how many ranges there are."""
        columns, x, sparse = self.basis.layout.columns, block.x, self.columns and block.sparse
        down, across = strides(x) if columns else (0, 1)
        layout = "rows" if across == 1 or columns < 2 else "columns" if down == 1 else "neither"
        kind, tiled = real(x) if columns else "f8", bool(self.gram) or layout != "rows"
        known, height = self.width * (self.width <= 2 * cpu.vector_lanes()), -(-self.basis.dense // 4) * 4
        gram = ("cpu.gram.narrow", height) if known else ("cpu.gram.library" if self.wide else "cpu.gram.registers",)
        shape = (sparse.slots * (sparse.slots <= 8), sparse.values is not None) if sparse else ()
        shared = (
            self.block if layout == "rows" else cpu.BLOCK, tiled,
            _address("cpu.tiles.loader", layout, tiled, known, kind=kind) if self.columns else 0,
            _address("cpu.sweep.rows", self.request.row),
            _address("cpu.tiles.scorer", kind="f8" if tiled else kind),
            _address(*gram, kind=self.kind) if self.gram and self.columns else 0,
            _syrk(self.kind) if self.wide else 0,
            _address("cpu.sparse.predict", *shape) if sparse else 0,
            _address("cpu.sparse.accumulate", *shape) if sparse else 0,
            x.ctypes.data, down, across, x.itemsize, columns,
            *sparse_args(block), *row_args(block, self.request), *self.constants,
        )  # fmt: skip
        entries = sparse.indices.size if sparse else 0
        cells = (block.rows * (self.width + 8) + entries) * (1 + self.width // 32 * bool(self.gram))
        # More ranges than threads let a busy core fall behind without holding up the others, where their sums are small.
        spare = 1 if self.threads == 1 or (self.gram and self.step > 150) or self.step > 5000 else 8
        count = max(min(self.threads, 1 + cells // LEAST_WORK), min(spare * self.threads, cells // (40 * LEAST_WORK)))
        self.spaces += [_Space(self) for _ in range(count - len(self.spaces))]
        return [arg.ctypes.data if isinstance(arg, np.ndarray) else arg for arg in shared], count

    def add(self, block: Block, score: np.ndarray | None = None, curvature: np.ndarray | None = None) -> None:
        """Adds the block to the sums or, given somewhere to put them, stores each row's terms."""
        # In a small fit, planning costs as much as the rows do.
        key = self.request.row, self.request.k, self.request.offset
        if not (self._planned and self._planned[0]() is block and self._planned[1] == key):
            self._planned = weakref.ref(block), key, *self._plan(block)
        (shared, count), driver = self._planned[2:], cpu.load(_DRIVER)
        self.used = max(self.used, count)

        def run(index: int) -> None:
            start, stop = block.rows * index // count, block.rows * (index + 1) // count
            driver(start, stop, *shared, *self.spaces[index].addresses, score, curvature)

        parallel(run, range(count), self.threads)

    def packed(self) -> np.ndarray:
        if not self.used:
            return np.zeros(self.request.length)
        first = self.spaces[0]
        with np.errstate(invalid="ignore", over="ignore"):
            for other in self.spaces[1 : self.used]:
                for name in ("scalars", "score", "gram", "flat"):
                    np.add(getattr(first, name), getattr(other, name), out=getattr(first, name))
            parts = [first.scalars.sum(axis=1)]
            if not self.columns:
                return np.concatenate([*parts, first.flat.reshape(2, -1).sum(axis=1)])[: self.request.length]
        parts.append(first.score[self.own])
        if self.gram:
            square = first.gram.reshape(self.step, self.step)[self.own][:, self.own]
            parts.append(lapack.dtrttp(square.T)[0])
        return np.concatenate(parts)
