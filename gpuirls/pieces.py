"""A table or a matrix whose rows lie in several pieces, as a Dask worker holds them, and the cutting and joining of rows."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

Rows: TypeAlias = Any  # an array, a sparse matrix, a list, or any library's table or column


def library_of(value: object) -> str:
    """The package that its type belongs to, which need not be imported to tell."""
    return type(value).__module__.partition(".")[0]


def count_rows(value: Rows) -> int:
    if isinstance(value, Mapping):
        return max(map(count_rows, value.values()), default=0)
    return value.shape[0] if hasattr(value, "shape") else len(value)


def cut_rows(value: Rows, rows: slice) -> Rows:
    """For sending to another process."""
    if isinstance(value, Mapping):
        return {name: cut_rows(column, rows) for name, column in value.items()}
    if library_of(value) == "pyarrow":  # a slice would carry the whole buffer with it
        return value.take(np.arange(rows.start, rows.stop))
    if hasattr(value, "iloc"):
        return value.iloc[rows]
    if hasattr(value, "tocsr"):  # some sparse formats cannot be sliced
        return value.tocsr()[rows]
    return value[rows]


def joined_rows(pieces: Sequence[Rows]) -> Rows:
    """One after another, as the kind of thing that the first is."""
    first = pieces[0]
    if len(pieces) == 1:
        return first
    if isinstance(first, list | tuple):
        return [row for piece in pieces for row in piece]
    if hasattr(first, "tocsr"):
        return sys.modules["scipy.sparse"].vstack(pieces, format="csr")
    if library_of(first) == "pandas" and not hasattr(first, "iloc"):  # a categorical, an index or another of its arrays
        return joined_rows([sys.modules["pandas"].Series(piece) for piece in pieces])
    if library_of(first) in ("pandas", "cudf", "polars"):
        return sys.modules[library_of(first)].concat(pieces)
    if isinstance(first, np.ma.MaskedArray):
        return np.ma.concatenate(pieces)
    return np.concatenate(pieces)  # NumPy hands CuPy's arrays to CuPy


class Pieces:
    """A fit reads each piece where it lies. For any other use it stands in for the pieces joined."""

    def __init__(self, pieces: Sequence[Rows], numbers: Sequence[int], columns: Sequence[object] | None) -> None:
        """`numbers` are the pieces' own among all the partitions. A table's pieces may lack `columns` not in use."""
        self.pieces, self.numbers, self.columns = pieces, numbers, columns
        self.shape = (sum(map(count_rows, pieces)), *pieces[0].shape[1:])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, columns: list[str]) -> "Pieces":
        return Pieces([piece[columns] for piece in self.pieces], self.numbers, columns)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(joined_rows(self.pieces), dtype)
