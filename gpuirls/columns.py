"""A matrix whose columns lie apart, as a `Dataset` holds them. It is gathered only where it will be swept."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, SupportsIndex, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

Map: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]  # `map`, or one that uses threads


class Columns:
    """It stands in for a column-major array, as far as a `Block` needs one."""

    ndim = 2

    def __init__(self, columns: Sequence[np.ndarray], rows: int, dtype: DTypeLike | None = None) -> None:
        """By default it is float32 if they all are, and otherwise float64."""
        single = bool(columns) and all(column.dtype == np.float32 for column in columns)
        self.columns, self.shape = columns, (rows, len(columns))
        self.dtype = np.dtype(dtype or (np.float32 if single else np.float64))
        self.itemsize = self.dtype.itemsize
        self.nbytes = rows * len(columns) * self.itemsize

    @property
    def are_contiguous(self) -> bool:
        """Whether there are any, and each is a run of values of the matrix's own type."""
        return bool(self.columns) and all(
            own.dtype == self.dtype and own.strides == (self.itemsize,) for own in self.columns
        )

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: slice | np.ndarray | tuple[slice, slice | np.ndarray]) -> "Columns":
        """Some rows, or some rows of some columns."""
        rows, chosen = index if isinstance(index, tuple) else (index, slice(None))
        count = len(range(len(self))[rows]) if isinstance(rows, slice) else len(rows)
        return Columns([self.columns[j][rows] for j in np.arange(self.shape[1])[chosen]], count, self.dtype)

    def gathered(self, each: Map = map) -> np.ndarray:
        """`each` may deal the columns to threads."""
        matrix = np.empty(self.shape, self.dtype, order="F")

        def copy(column: int) -> None:
            matrix[:, column] = self.columns[column]

        list(each(copy, range(self.shape[1])))
        return matrix

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.gathered(), dtype)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """It goes to disk, or to another rank, as the array that it stands for."""
        return self.gathered().__reduce_ex__(protocol)
