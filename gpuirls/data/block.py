"""A block of rows, in the form that sweeps take."""

import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeAlias

import numpy as np

Array: TypeAlias = Any  # NumPy's or CuPy's
VECTORS = ("y", "weights", "freq", "offset", "extra")


def on_host(array: Array) -> np.ndarray:
    return array if isinstance(array, np.ndarray) else array.get()


def converted(array: Array, dtype: Any, order: str) -> Array:
    """In this type and order ("C", or "K" for any), on the same device. It is a copy only if it must be."""
    if isinstance(array, np.ndarray):
        return np.require(array, dtype, ["A", "C"] if order == "C" else ["A"])
    with array.device:
        return array.astype(dtype, order=order, copy=False)


def _rows(array: Array, rows: slice | np.ndarray) -> Array:
    if isinstance(array, np.ndarray) or isinstance(rows, slice):
        return array[rows]
    with array.device:
        return array[sys.modules["cupy"].asarray(rows)]


@dataclass(frozen=True)
class Origin:
    """Where rows came from, for messages."""

    place: str = ""
    rows: range | np.ndarray = range(2**62)
    lines_before: Callable[[], int] | None = None  # for text files; it is counted only if there is an error to report

    def take(self, rows: slice | np.ndarray) -> "Origin":
        if isinstance(self.rows, range) and not isinstance(rows, slice):
            return replace(self, rows=self.rows.start + rows * self.rows.step)
        return replace(self, rows=self.rows[rows])  # type: ignore[arg-type]

    def name(self, row: int) -> str:
        if self.lines_before:
            return f"row {self.lines_before() + self.rows[row]}{self.place} (the first row of data is 0)"
        return f"row {self.rows[row]}{self.place}"


@dataclass(frozen=True)
class Sparse:
    """Sparse columns by row, with ascending indices. The index `columns`, one past the last, marks an empty slot."""

    columns: int
    indices: Array  # int32
    values: Array | None = None  # None: all ones
    indptr: Array | None = None  # int64. None: `slots` entries in every row, as for factors
    slots: int = 0
    by_column: tuple[Array | None, ...] = ()  # the CUDA backend's index

    @classmethod
    def from_scipy(cls, matrix: Any) -> "Sparse":
        indices, values = matrix.indices.astype(np.int32, copy=False), matrix.data.astype(float, copy=False)
        return cls(
            matrix.shape[1], np.ascontiguousarray(indices), np.ascontiguousarray(values), matrix.indptr.astype(np.int64)
        )

    def to_scipy(self) -> Any:
        import scipy.sparse

        indptr = np.arange(0, self.indices.size + 1, self.slots) if self.indptr is None else self.indptr
        values = np.ones(self.indices.size) if self.values is None else self.values
        return scipy.sparse.csr_array((values, self.indices, indptr), shape=(len(indptr) - 1, self.columns + 1))

    def matrix(self) -> Any:
        """`to_scipy`, without the column of empty slots."""
        return self.to_scipy()[:, :-1]

    def take(self, rows: slice | np.ndarray) -> "Sparse":
        if self.indptr is None:
            picked = [
                None if a is None else a.reshape(-1, self.slots)[rows].ravel() for a in (self.indices, self.values)
            ]
            return Sparse(self.columns, picked[0], picked[1], slots=self.slots)
        if isinstance(rows, slice) and rows.step is None:
            start, stop, _ = rows.indices(len(self.indptr) - 1)
            entries = slice(self.indptr[start], self.indptr[stop])
            values = None if self.values is None else self.values[entries]
            return Sparse(self.columns, self.indices[entries], values, self.indptr[start : stop + 1] - entries.start)
        return replace(Sparse.from_scipy(self.to_scipy()[rows]), columns=self.columns)


class Part(Protocol):
    """A block, in memory or on disk."""

    @property
    def rows(self) -> int: ...
    @property
    def nbytes(self) -> int: ...
    def load(self) -> Any: ...


@dataclass(frozen=True)
class Block:
    x: Array  # rows by dense columns, float32 or float64, with any strides
    y: Array = None  # the vectors are contiguous float64
    weights: Array = None
    freq: Array = None
    offset: Array = None
    extra: Array = None
    sparse: Sparse | None = None
    groups: np.ndarray | None = None  # codes that are the same on every rank; they stay on the host
    clustered: bool = False  # each group's rows are adjacent, and must stay in one block
    origin: Origin = Origin()
    notes: dict[str, Any] = field(default_factory=dict, compare=False)  # what a model has worked out about these rows

    @property
    def rows(self) -> int:
        return self.x.shape[0]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays())

    def load(self) -> "Block":
        return self

    def arrays(self) -> list[Array]:
        found: list[Array] = []
        self.convert(found.append)
        return found

    def convert(self, move: Callable[[Array], Array]) -> "Block":
        """The same rows, with `move` applied to every array that a kernel reads."""

        def moved(array: Array | None) -> Array | None:
            return None if array is None else move(array)

        changes = {name: moved(getattr(self, name)) for name in ("x", *VECTORS)}
        if self.sparse:
            parts: dict[str, Any] = {
                name: moved(getattr(self.sparse, name)) for name in ("indices", "values", "indptr")
            }
            changes["sparse"] = replace(self.sparse, **parts, by_column=tuple(map(moved, self.sparse.by_column)))
        return replace(self, **changes, notes={})  # type: ignore[arg-type]

    def take(self, rows: slice | np.ndarray) -> "Block":
        """Some rows. A slice leaves X where it is."""

        def pick(vector: Array | None) -> Array | None:
            part = None if vector is None else _rows(vector, rows)
            return None if part is None else converted(part, part.dtype, "C")

        vectors: dict[str, Any] = {name: pick(getattr(self, name)) for name in (*VECTORS, "groups")}
        sparse = self.sparse and self.sparse.take(rows)
        return Block(
            _rows(self.x, rows), **vectors, sparse=sparse, clustered=self.clustered, origin=self.origin.take(rows)
        )

    def cuts(self, pieces: int) -> Iterator[slice]:
        """Up to `pieces` ranges of about equal size, none empty, and none through a cluster."""
        edges = [self.rows * piece // pieces for piece in range(pieces + 1)]
        if self.clustered and self.groups is not None:
            bounds = run_bounds(self.groups)
            edges = bounds[np.searchsorted(bounds, edges)].tolist()
        return (slice(start, stop) for start, stop in zip(edges, edges[1:], strict=False) if stop > start)

    def dense(self, layout: "Layout") -> np.ndarray:
        """A host block's whole design, in the order of its names."""
        sparse = [self.sparse.matrix().toarray()] if self.sparse else []
        return np.hstack([self.x, np.ones((self.rows, int(layout.intercept))), *sparse])[:, layout.order]

    def without_columns(self) -> "Block":
        return Block(self.x[:, :0], self.y, self.weights, self.freq, self.offset, self.extra)


def run_bounds(codes: np.ndarray) -> np.ndarray:
    """Where each run of equal codes starts, and where the last one ends."""
    return np.flatnonzero(np.concatenate([[True], codes[1:] != codes[:-1], [len(codes) > 0]]))


def stack(blocks: list[Block]) -> Block:
    """Host blocks as one."""
    first = blocks[0]
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(block, name) for block in blocks])
        for name in ("x", *VECTORS, "groups")
        if getattr(first, name) is not None
    }
    if first.sparse:
        import scipy.sparse

        matrix = scipy.sparse.vstack([block.sparse.to_scipy() for block in blocks if block.sparse], format="csr")
        joined["sparse"] = replace(Sparse.from_scipy(matrix), columns=first.sparse.columns)
    return Block(**joined)


@dataclass(frozen=True)
class Layout:
    """The design's columns. Kernels see the dense ones, then the intercept, then the sparse ones."""

    names: tuple[str, ...]
    intercept: bool
    columns: int  # dense ones, without the intercept
    position: np.ndarray  # each kernel column's place among `names`

    @functools.cached_property
    def order(self) -> np.ndarray:
        """Each name's place among the kernels' columns."""
        return self.position.argsort()

    @classmethod
    def plain(cls, names: tuple[str, ...], intercept: bool, sparse: bool = False) -> "Layout":
        """For a matrix that is all dense or all sparse."""
        columns, size = 0 if sparse else len(names), len(names) + intercept
        position = np.arange(size, dtype=np.int32)
        if intercept:
            position[:columns] += 1
            position[columns] = 0
        return cls(("Intercept",) * intercept + names, intercept, columns, position)


@dataclass(frozen=True)
class Dataset:
    """This rank's rows."""

    parts: Sequence[Part]
    layout: Layout
    labels: dict[str, str]  # how messages name the response and the other vectors
    design: Any = None  # the formula's encoding, for tables
    dropped: int = 0  # incomplete rows, over all ranks
    groups: Any = None  # the groups' labels, by code
    classes: list[Any] | None = None  # the response's labels, by code
    response: str = "number"  # see `Model`
    shared: bool = False  # ranks have shared out files, so the rows' order is lost

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self.parts)
