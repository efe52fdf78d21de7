"""A block of rows, in the form that sweeps take."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from gpuirls.arrays import Array, converted, is_on_gpu, on_host, take_rows
from gpuirls.columns import Columns
from gpuirls.design.key_terms import FIRST_KEY
from gpuirls.design.layout import Layout
from gpuirls.design.sparse import Sparse
from gpuirls.sources.origin import Origin

VECTORS = ("y", "weights", "freq", "offset", "extra")  # those that every kernel may read
ARRAYS = ("x", *VECTORS, "responses", "units")  # all that go to a device, but the sparse columns
_RADIX_SORTED = 2**16  # NumPy sorts integers of so few values in linear time
_ROW_BITS = 32
_PIECE_BYTES = 2**24  # NumPy's temporaries are as large as its operands, so host work takes a piece at a time


class Part(Protocol):
    """A block or a chunk, in memory or on disk."""

    @property
    def rows(self) -> int: ...
    @property
    def nbytes(self) -> int: ...
    def load(self) -> Any: ...


@dataclass(frozen=True)
class Block:
    """The vectors are contiguous float64, or None."""

    x: Array  # rows by dense columns, float32 or float64, with any strides. On the host, also `Columns`.
    y: Array = None
    weights: Array = None  # prior weights
    freq: Array = None  # how often each row is repeated
    offset: Array = None
    extra: Array = None  # a model's own value for each row: an event or upper bound, a time, or a random draw
    sparse: Sparse | None = None
    keys: dict[str, np.ndarray] = field(default_factory=dict)  # int32 codes on the host, the same on every rank
    trials: np.ndarray | None = None  # of a two-column response, where `weights` also holds prior weights
    responses: Array = None  # row-major float64, with a column for each fit of a batch, and NaN for a gap
    units: Array = None  # int64: what a bootstrap draws, which is the row's number or its cluster's
    clustered: bool = False  # each group's rows are adjacent, and must stay in one block
    origin: Origin = Origin()
    notes: dict[str, Any] = field(default_factory=dict, compare=False)  # what a model has worked out about these rows

    @property
    def rows(self) -> int:
        return self.x.shape[0]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self.arrays(), *self.keys.values()))

    @property
    def groups(self) -> np.ndarray | None:
        return self.keys.get(FIRST_KEY)

    @property
    def is_partly_on_gpu(self) -> bool:
        return any(map(is_on_gpu, self.arrays()))

    def load(self) -> "Block":
        return self

    def arrays(self) -> list[Array]:
        """Every array that a kernel reads."""
        arrays = [*(getattr(self, name) for name in ARRAYS), *(self.sparse.arrays() if self.sparse else ())]
        return [array for array in arrays if array is not None]

    def pieces_of_arrays(self) -> list[Array]:
        """`arrays`, with each column of an X that lies apart by itself."""
        return [
            piece for array in self.arrays() for piece in (array.columns if isinstance(array, Columns) else [array])
        ]

    def convert(self, move: Callable[[Array], Array]) -> "Block":
        """The same rows, with `move` applied to every array that a kernel reads."""
        moved = {name: move(array) for name in ARRAYS if (array := getattr(self, name)) is not None}
        return replace(self, **moved, sparse=self.sparse and self.sparse.convert(move), notes={})

    def take(self, rows: slice | np.ndarray) -> "Block":
        """Some rows. A slice leaves X where it is."""
        vectors = {
            name: converted(take_rows(vector, rows), vector.dtype, "C")
            for name in (*ARRAYS[1:], "trials")
            if (vector := getattr(self, name)) is not None
        }
        return Block(
            take_rows(self.x, rows),
            **vectors,
            sparse=self.sparse and self.sparse.take(rows),
            keys={name: take_rows(codes, rows) for name, codes in self.keys.items()},
            clustered=self.clustered,
            origin=self.origin.take(rows),
        )

    def cuts(self, pieces: int) -> Iterator[slice]:
        """Up to `pieces` ranges of about equal size, none empty, and none through a cluster."""
        edges = self.outside_clusters([self.rows * piece // pieces for piece in range(pieces + 1)])
        return (slice(start, stop) for start, stop in itertools.pairwise(edges) if stop > start)

    def outside_clusters(self, edges: list[int]) -> list[int]:
        """Each edge between rows, moved on to the end of any cluster that it would cut."""
        if not self.clustered or self.groups is None:
            return edges
        bounds = run_bounds(self.groups)
        return bounds[np.searchsorted(bounds, edges)].tolist()

    def host_pieces(self, piece_bytes: int = _PIECE_BYTES) -> Iterator["Block"]:
        return (self.take(rows).convert(on_host) for rows in self.cuts(1 + self.nbytes // piece_bytes))

    def dense(self, layout: Layout) -> np.ndarray:
        """A host block's whole design, in the order of its names."""
        sparse = [self.sparse.matrix().toarray()] if self.sparse else []
        return np.hstack([self.x, np.ones((self.rows, int(layout.intercept))), *sparse])[:, layout.order]

    def without_columns(self) -> "Block":
        x = np.empty((self.rows, 0)) if isinstance(self.x, Columns) else self.x[:, :0]
        return Block(x, self.y, self.weights, self.freq, self.offset, self.extra, trials=self.trials)

    def with_columns(self, layout: Layout, kept: np.ndarray) -> "Block":
        """Those in a mask of the `layout`'s names. They are copied, by rows, unless they lie apart."""
        in_kernel_order = kept[layout.position]
        dense = np.flatnonzero(in_kernel_order[: layout.columns])
        sparse = in_kernel_order[layout.columns + layout.intercept :]
        lie_apart = isinstance(self.x, Columns)
        x = self.x[:, dense] if lie_apart else converted(take_rows(self.x.T, dense).T, self.x.dtype, "C")
        return replace(self.without_columns(), x=x, sparse=self.sparse and self.sparse.with_columns(sparse, None))

    def with_terms(self, score: Array, curvature: Array) -> "Block":
        """The same columns, as the row function `generic.precomputed` reads them. None stands for zeros."""
        return Block(self.x, y=score, extra=curvature, sparse=self.sparse)

    def observed(self) -> np.ndarray:
        """A mask of the rows whose weights are not zero."""
        mask = np.ones(self.rows, bool)
        for vector in (self.weights, self.freq):
            if vector is not None:
                mask &= on_host(vector) > 0
        return mask

    def total_weight(self) -> Array | None:
        """Prior weight times frequency; None if all are one."""
        if self.weights is None or self.freq is None:
            return self.freq if self.weights is None else self.weights
        return self.weights * self.freq


@dataclass(frozen=True)
class _Changed:
    part: Part
    change: Callable[[Block], Block]

    @property
    def rows(self) -> int:
        return self.part.rows

    @property
    def nbytes(self) -> int:
        """With room for one more vector."""
        return self.part.nbytes + self.rows * np.dtype(float).itemsize

    def load(self) -> Block:
        return self.change(self.part.load())


def changed(part: Part, change: Callable[[Block], Block]) -> Part:
    """The same rows, with other vectors. A part on disk is changed each time that it is loaded, and takes no memory."""
    return change(part) if isinstance(part, Block) else _Changed(part, change)


def run_bounds(codes: np.ndarray) -> np.ndarray:
    """Where each run of equal codes starts, and where the last one ends."""
    return np.flatnonzero(np.concatenate([[True], codes[1:] != codes[:-1], [len(codes) > 0]]))


def order_by(codes: np.ndarray) -> np.ndarray:
    """A stable argsort. NumPy's own is several times slower on 32 bits than its sorts of 16 and of 64."""
    if not len(codes) or (codes[1:] >= codes[:-1]).all():
        return np.arange(len(codes))
    least = int(codes.min())
    if int(codes.max()) - least < _RADIX_SORTED:
        return (codes - least).astype(np.uint16).argsort(kind="stable")
    if len(codes) >> _ROW_BITS:
        return codes.argsort(kind="stable")
    with_rows = codes.astype(np.int64) << _ROW_BITS
    with_rows |= np.arange(len(codes))
    with_rows.sort()
    with_rows &= (1 << _ROW_BITS) - 1
    return with_rows


def stacked_keys(blocks: Sequence[Block]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([block.keys[name] for block in blocks]) for name in blocks[0].keys}


def stack(blocks: list[Block]) -> Block:
    """Host blocks as one."""
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(block, name) for block in blocks])
        for name in (*ARRAYS, "trials")
        if getattr(blocks[0], name) is not None
    }
    sparse = [block.sparse for block in blocks if block.sparse]
    return Block(**joined, sparse=Sparse.stack(sparse) if sparse else None, keys=stacked_keys(blocks))
