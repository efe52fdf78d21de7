"""A block's sparse columns: the indicators of factors, or a SciPy matrix."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuirls.arrays import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_array


EMPTY_CELL = 2**30  # beyond any column, even when a slot's first column is added to it


class Slot(NamedTuple):
    """Columns among which a row has at most one entry."""

    cells: np.ndarray  # int32: each row's column among them, or EMPTY_CELL
    values: np.ndarray | None  # None: all ones
    width: int

    def take(self, rows: slice) -> "Slot":
        return Slot(self.cells[rows], None if self.values is None else self.values[rows], self.width)


class ColumnIndex(NamedTuple):
    """The same entries in column order, cut into segments of bounded length. The CUDA backend adds it."""

    first_segment: Array  # of each column
    bounds: Array  # where each segment's entries start
    column: Array  # of each segment
    rows: Array  # of each entry
    values: Array | None


@dataclass(frozen=True)
class Sparse:
    """Entries by row, with ascending indices. The index `columns`, one past the last, marks an empty slot."""

    columns: int
    indices: Array  # int32
    values: Array | None = None  # None: all ones
    indptr: Array | None = None  # int64. None: `slots` entries in every row, as for factors
    slots: int = 0
    by_column: ColumnIndex | None = None
    sources: tuple[Slot, ...] = ()  # that it was made from, if a `Dataset` keeps those

    @classmethod
    def from_slots(cls, slots: Sequence[Slot]) -> "Sparse":
        columns, first = sum(slot.width for slot in slots), 0
        indices = np.empty((len(slots[0].cells), len(slots)), np.int32)
        values = np.ones(indices.shape) if any(slot.values is not None for slot in slots) else None
        for at, slot in enumerate(slots):
            np.minimum(slot.cells + first if first else slot.cells, columns, out=indices[:, at])
            if values is not None and slot.values is not None:
                values[:, at] = slot.values
            first += slot.width
        return cls(columns, indices.ravel(), None if values is None else values.ravel(), slots=len(slots))

    @classmethod
    def from_scipy(cls, matrix: "csr_array") -> "Sparse":
        indices = np.ascontiguousarray(matrix.indices, np.int32)
        return cls(matrix.shape[1], indices, np.ascontiguousarray(matrix.data, float), matrix.indptr.astype(np.int64))

    @classmethod
    def stack(cls, parts: list["Sparse"]) -> "Sparse":
        """One's rows after another's. Where all have the same slots, so has the result."""
        first = parts[0]
        if len(parts) == 1:
            return first
        if all(
            part.indptr is None and (part.slots, part.values is None) == (first.slots, first.values is None)
            for part in parts
        ):
            values = None if first.values is None else np.concatenate([np.asarray(part.values) for part in parts])
            return cls(first.columns, np.concatenate([part.indices for part in parts]), values, slots=first.slots)
        import scipy.sparse  # slow to load, and dense fits never need it

        matrix = scipy.sparse.vstack([part.to_scipy() for part in parts], format="csr")
        return replace(cls.from_scipy(matrix), columns=parts[0].columns)

    def to_scipy(self) -> "csr_array":
        """With one more column, for the empty slots."""
        import scipy.sparse

        indptr = np.arange(0, self.indices.size + 1, self.slots) if self.indptr is None else self.indptr
        values = np.ones(self.indices.size) if self.values is None else self.values
        return scipy.sparse.csr_array((values, self.indices, indptr), shape=(len(indptr) - 1, self.columns + 1))

    def matrix(self) -> "csr_array":
        return self.to_scipy()[:, :-1]

    def arrays(self) -> list[Array | None]:
        return [self.indices, self.values, self.indptr, *(self.by_column or ())]

    def convert(self, move: Callable[[Array], Array]) -> "Sparse":
        indices, values, indptr, *index = (None if array is None else move(array) for array in self.arrays())
        return Sparse(self.columns, indices, values, indptr, self.slots, ColumnIndex(*index) if index else None)

    def take(self, rows: slice | np.ndarray) -> "Sparse":
        if self.indptr is None:
            indices = self.indices.reshape(-1, self.slots)[rows].ravel()
            values = None if self.values is None else self.values.reshape(-1, self.slots)[rows].ravel()
            sources = tuple(slot.take(rows) for slot in self.sources) if isinstance(rows, slice) else ()
            return Sparse(self.columns, indices, values, slots=self.slots, sources=sources)
        if isinstance(rows, slice) and rows.step is None:
            start, stop, _ = rows.indices(len(self.indptr) - 1)
            entries = slice(self.indptr[start], self.indptr[stop])
            values = None if self.values is None else self.values[entries]
            return Sparse(self.columns, self.indices[entries], values, self.indptr[start : stop + 1] - entries.start)
        return replace(Sparse.from_scipy(self.to_scipy()[rows]), columns=self.columns)

    def with_columns(self, kept: np.ndarray, slots: np.ndarray | None) -> "Sparse | None":
        """The columns in a mask. Where rows have slots, they must be all those of the `slots` in another."""
        if not kept.any():
            return None
        if slots is None:
            return Sparse.from_scipy(self.matrix()[:, np.flatnonzero(kept)])
        places = np.cumsum(np.append(False, kept), dtype=np.int32)  # the last serves the empty slots
        indices = places.take(self.indices.reshape(-1, self.slots).compress(slots, axis=1)).ravel()
        values = None if self.values is None else self.values.reshape(-1, self.slots).compress(slots, axis=1).ravel()
        sources = tuple(itertools.compress(self.sources, slots))
        return Sparse(int(places[-1]), indices, values, slots=int(slots.sum()), sources=sources)


def with_indicators(sparse: Sparse | None, codes: np.ndarray, width: int) -> Sparse:
    """A host block's sparse columns, if it has any, and after them an indicator for each of so many codes."""
    indicators = Sparse.from_slots([Slot(codes, None, width)])
    if sparse is None:
        return indicators
    if sparse.indptr is not None:
        import scipy.sparse  # loaded already, as these columns came from it

        return Sparse.from_scipy(scipy.sparse.hstack([sparse.matrix(), indicators.matrix()], format="csr"))
    columns, by_row = sparse.columns + width, (len(codes), sparse.slots)
    own = np.where(sparse.indices == sparse.columns, np.int32(columns), sparse.indices).reshape(by_row)
    values = (
        None if sparse.values is None else np.column_stack([sparse.values.reshape(by_row), np.ones(len(codes))]).ravel()
    )
    return Sparse(columns, np.column_stack([own, codes + sparse.columns]).ravel(), values, slots=sparse.slots + 1)
