"""What a solver may ask of a backend."""

import enum
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.linalg import lapack

from gpuirls.arrays import Array
from gpuirls.backends.basis import INTERCEPT_ONLY, Basis
from gpuirls.design.block import Block, Part
from gpuirls.ranks import Merge, Skipping
from gpuirls_kernels.code import Code
from gpuirls_kernels.rows import SCALARS
from gpuirls_kernels.selection import BINS, EMPTY

GIVEN = Code("rows.generic.given")
PREDICTOR = Code("rows.generic.predictor")


class Gram(enum.IntEnum):
    NONE = 0
    ROUGH = 1  # it only steers the next step, so float32 will do where that is faster
    EXACT = 2


@dataclass(frozen=True)
class Request:
    """One sweep: a row function, at these coefficients."""

    row: Code
    beta: np.ndarray
    k: tuple[float, ...] = ()
    gram: Gram = Gram.NONE
    columns: bool = True  # False: an intercept alone, and X is not read
    offset: bool = True
    repeated: bool = False  # the row function will run many times, so a kernel of its own pays

    @property
    def constants(self) -> tuple[float, ...]:
        return (*map(float, self.k), 0.0, 0.0, 0.0, 0.0)[:4]

    @property
    def length(self) -> int:
        """Of the packed answer: scalars, score and lower triangle, in the kernels' column order."""
        size = len(self.beta)
        return SCALARS + size + (size * (size + 1) // 2 if self.gram else 0)

    def basis(self, full: Basis) -> Basis:
        return full if self.columns else INTERCEPT_ONLY


@dataclass(frozen=True)
class Sums:
    loss: float
    a: float
    b: float
    c: float
    count: float
    probe: float
    score: np.ndarray
    gram: np.ndarray | None

    @classmethod
    def unpack(cls, packed: np.ndarray, basis: Basis) -> "Sums":
        size, order = basis.size, basis.layout.order
        gram = None
        if len(packed) > SCALARS + size:
            gram = mirrored(lapack.dtpttr(size, packed[SCALARS + size :])[0]).take(order, 0).take(order, 1)
        loss, a, b, c, count, probe = packed[:SCALARS].tolist()
        return cls(loss, a, b, c, count, probe, packed[SCALARS : SCALARS + size][order], gram)


class Device(Protocol):
    """One CPU or GPU, for work on the blocks that it holds."""

    xp: Any  # NumPy or CuPy
    basis: Basis
    scratch_bytes: int  # the size of a dense temporary that suits it

    def put(self, array: np.ndarray) -> Array: ...

    def map(self, code: Code, start: int, stop: int, *args: Any) -> None:
        """Runs a portable kernel."""

    def terms(self, block: Block, request: Request) -> tuple[Array, Array]:
        """Each row's score and curvature."""

    def sums(self, block: Block, request: Request) -> np.ndarray: ...


class Backend(Protocol):
    name: str
    spans_ranks: bool  # whether `sweep` has already merged over all ranks

    def sweep(self, request: Request) -> np.ndarray: ...

    def histogram(self, request: Request, low: int, shift: int, fresh: bool) -> np.ndarray:
        """Of the rows' scores. Unless `fresh`, they are those of the last call, and may have been kept."""

    def each(self, work: Callable[[Device, Block], Any], combine: Merge, divide: bool = True) -> Any:
        """The combined results of `work` on every block, in row order, or None for no rows. `divide` lets threads share a block."""

    def alone(self, work: Callable[[Device], Any]) -> Any:
        """Runs `work` on one device, with no rows."""

    def on(self, parts: Sequence[Part]) -> "Backend":
        """The same devices and basis, with other rows."""

    def inverse_root(self, gram: np.ndarray) -> np.ndarray | None:
        """The inverse of the upper Cholesky factor, or None if there is none."""

    def costs(self) -> tuple[float, float]:
        """Roughly what a rough and an exact Gram add to a sweep, in units of a score-only sweep."""


def host_inverse_root(gram: np.ndarray) -> np.ndarray | None:
    root, failed = lapack.dpotrf(gram.T, clean=True)
    return None if failed else lapack.dtrtri(root, overwrite_c=True)[0]


def mirrored(triangle: np.ndarray) -> np.ndarray:
    full = triangle + triangle.T
    full.flat[:: len(full) + 1] = triangle.diagonal()
    return full


def empty_histogram() -> np.ndarray:
    return np.repeat(np.array([0, EMPTY, 0]), BINS).reshape(3, BINS)


def merge_histograms(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.array([first[0] + second[0], np.minimum(first[1], second[1]), np.maximum(first[2], second[2])])


def fold(combine: Merge, results: Any) -> Any:
    return functools.reduce(Skipping(combine), results, None)


def strides(x: Array) -> tuple[int, int]:
    """The elements from one row to the next, and from one column to the next."""
    return x.strides[0] // x.itemsize, x.strides[1] // x.itemsize


def real(x: Array) -> str:
    return f"f{x.itemsize}"


def sparse_args(block: Block) -> tuple[Any, ...]:
    sparse = block.sparse
    return (sparse.indptr, sparse.slots, sparse.indices, sparse.values) if sparse else (None, 0, None, None)


def row_args(block: Block, request: Request) -> tuple[Any, ...]:
    return block.y, block.weights, block.freq, block.offset if request.offset else None, block.extra, *request.constants
