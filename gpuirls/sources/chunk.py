"""A run of a table's rows, holding only the columns in use."""

import operator
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from gpuirls.errors import DataError
from gpuirls.sources.codebooks import Codebook
from gpuirls.sources.column_cache import NO_CACHE, Column, ColumnCache
from gpuirls.sources.columns import from_arrow
from gpuirls.sources.origin import Origin


@dataclass(frozen=True)
class Chunk:
    columns: dict[str, Column]
    rows: int
    origin: Origin
    cache: ColumnCache = NO_CACHE
    codebooks: Mapping[str, Codebook] = field(default_factory=dict)  # of the columns that have value labels

    @property
    def nbytes(self) -> int:
        """Counts the bytes that the cache does not hold already."""
        sizes = [_bytes_of(column) for column in self.columns.values() if not self.cache.key_of(column)]
        return sum(sizes)

    def load(self) -> "Chunk":
        return self

    def take(self, rows: slice | np.ndarray) -> "Chunk":
        if isinstance(rows, slice):
            count, columns = len(range(self.rows)[rows]), {name: own[rows] for name, own in self.columns.items()}
        else:
            count = len(rows)
            columns = {name: self.cache.derived(operator.getitem, own, rows) for name, own in self.columns.items()}
        return Chunk(columns, count, self.origin.take(rows), self.cache, self.codebooks)

    def pieces(self, most_rows: int) -> Iterator["Chunk"]:
        if self.rows <= most_rows:
            return iter([self])
        return (self.take(slice(start, start + most_rows)) for start in range(0, self.rows, most_rows))

    def complete(self, refuse: bool, may_be_missing: Collection[str] = ()) -> tuple["Chunk", Counter[str]]:
        """The rows with no gap, as plain arrays and categoricals, and the number of gaps in each column."""
        derived = self.cache.derived
        found = {name: derived(_gaps, own) for name, own in self.columns.items() if name not in may_be_missing}
        masks = {name: gaps for name, gaps in found.items() if gaps is not None}
        for name, gaps in masks.items() if refuse else ():
            where = self.origin.name(int(gaps.argmax()))
            raise DataError(
                f"Column {name!r} is missing (NaN) in {where}. Use missing='drop' to leave out incomplete rows."
            )
        kept = self.take(derived(_rows_without, *(masks[name] for name in sorted(masks)))) if masks else self
        plain = {name: derived(_plain, column) for name, column in kept.columns.items()}
        return replace(kept, columns=plain), Counter(
            {name: int(np.count_nonzero(gaps)) for name, gaps in masks.items()}
        )


def _bytes_of(column: Column) -> int:
    return column.codes.nbytes + column.categories.nbytes if isinstance(column, pd.Categorical) else column.nbytes


def _gaps(column: Column) -> np.ndarray | None:
    """A mask of them, or None if there are none."""
    if isinstance(column, np.ndarray) and column.dtype.kind in "biu":
        return None
    gaps = np.asarray(pd.isna(column))
    if not gaps.any():
        return None
    return gaps if gaps.ndim == 1 else np.asarray(gaps.any(axis=1))


def _rows_without(*masks: np.ndarray) -> np.ndarray:
    return np.flatnonzero(~np.logical_or.reduce(masks))


def _plain(column: Column) -> Column:
    if isinstance(column, np.ndarray | pd.Categorical):
        return column
    if column.isna().any():
        return column.to_numpy(float, na_value=np.nan)
    return column.to_numpy(column.dtype.numpy_dtype)


def from_batch(
    batch: "pa.RecordBatch | pa.Table", names: Iterable[str], listed: Collection[str], place: str, first_row: int
) -> Chunk:
    columns = {name: from_arrow(batch.column(name), name, name in listed) for name in names}
    return Chunk(columns, batch.num_rows, Origin(place, range(first_row, first_row + batch.num_rows)))
