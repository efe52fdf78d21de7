"""A run of a table's rows, holding only the columns in use."""

import operator
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from gpuirls.errors import DataError
from gpuirls.sources.labels import categorical, relabelled
from gpuirls.sources.origin import Origin
from gpuirls.sources.shelf import NO_SHELF, Column, Shelf

EXACT_IN_FLOATS = 2**53  # from here on, float64 skips some integers
_BEYOND_INT64 = 2**63

_NUMERIC_OBJECTS = ("floating", "mixed-integer-float", "decimal", "boolean", "empty")
_DIGITS_IN_A_FLOAT = 15


@dataclass(frozen=True)
class Chunk:
    columns: dict[str, Column]
    rows: int
    origin: Origin
    shelf: Shelf = NO_SHELF

    @property
    def nbytes(self) -> int:
        """Beyond what the shelf holds."""
        return sum(column.nbytes for column in self.columns.values() if not self.shelf.mark(column))

    def load(self) -> "Chunk":
        return self

    def take(self, rows: slice | np.ndarray) -> "Chunk":
        if isinstance(rows, slice):
            count, columns = len(range(self.rows)[rows]), {name: own[rows] for name, own in self.columns.items()}
        else:
            count = len(rows)
            columns = {name: self.shelf.derived(operator.getitem, own, rows) for name, own in self.columns.items()}
        return Chunk(columns, count, self.origin.take(rows), self.shelf)

    def pieces(self, most_rows: int) -> Iterator["Chunk"]:
        if self.rows <= most_rows:
            return iter([self])
        return (self.take(slice(start, start + most_rows)) for start in range(0, self.rows, most_rows))

    def complete(self, refuse: bool, may_be_missing: Collection[str] = ()) -> tuple["Chunk", Counter[str]]:
        """The rows with no gap, as plain arrays and categoricals, and the number of gaps in each column."""
        derived = self.shelf.derived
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


def from_pandas(series: pd.Series) -> Column:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return series.array.as_ordered()
    if isinstance(dtype, pd.ArrowDtype):
        return from_arrow(pa.array(series), str(series.name))
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return series.to_numpy()
    if dtype.kind in "biuf":  # pandas's own numbers, with a mask for the gaps
        return series.array
    if isinstance(dtype, np.dtype):  # Python objects, which may all be numbers
        kind = pd.api.types.infer_dtype(series, skipna=True)
        if kind in _NUMERIC_OBJECTS:
            return series.to_numpy(float, na_value=np.nan)
        if kind == "integer" and series.dropna().abs().max() < _BEYOND_INT64:  # longer ones can only be keys
            return pd.array(series, "Int64")
    try:
        return categorical(series)
    except TypeError:
        raise DataError(f"Column {series.name!r} holds values that are neither numbers nor labels.") from None


def _decimals_as_numbers(array: pa.Array) -> pa.Array:
    """Databases export long keys as decimals, and floats would merge them."""
    floats = array.cast(pa.float64())
    if array.type.scale == 0 and array.type.precision > _DIGITS_IN_A_FLOAT:
        largest = np.nanmax(np.abs(floats.to_numpy(zero_copy_only=False)), initial=0.0)
        if EXACT_IN_FLOATS <= largest < _BEYOND_INT64:
            return array.cast(pa.int64())
    return floats


def from_arrow(array: "pa.Array | pa.ChunkedArray", name: str, declared: bool = False) -> Column:
    """`declared` says that a dictionary's order is the user's, and not that of first appearance."""
    types = pa.types
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if types.is_nested(array.type):
        raise DataError(f"Column {name!r} is of type {array.type}, which is neither numbers nor labels.")
    if types.is_decimal(array.type):
        array = _decimals_as_numbers(array)
    elif types.is_null(array.type):
        array = array.cast(pa.float64())

    kind = array.type
    if (types.is_integer(kind) or types.is_boolean(kind)) and array.null_count:
        values = (array if types.is_uint64(kind) else array.cast(pa.int64())).fill_null(0)
        return pd.arrays.IntegerArray(values.to_numpy(), array.is_null().to_numpy(zero_copy_only=False))
    numeric = types.is_floating(kind) or types.is_integer(kind) or types.is_boolean(kind)
    if numeric or types.is_timestamp(kind) or types.is_date(kind) or types.is_duration(kind):
        return array.to_numpy(zero_copy_only=False)

    ordered = types.is_dictionary(kind) and (kind.ordered or declared)
    if not types.is_dictionary(kind):
        array = (array.cast(pa.large_string()) if types.is_string_view(kind) else array).dictionary_encode()
    return relabelled(array.indices.cast(pa.int32()).fill_null(-1).to_numpy(), array.dictionary.to_pylist(), ordered)


def declared_columns(schema: pa.Schema) -> set[str]:
    """The columns that were pandas categoricals, whose dictionaries are therefore in the user's order."""
    columns = (schema.pandas_metadata or {}).get("columns", [])
    return {column["field_name"] for column in columns if column["pandas_type"] == "categorical"}


def from_batch(
    batch: "pa.RecordBatch | pa.Table", names: Iterable[str], declared: Collection[str], place: str, first_row: int
) -> Chunk:
    columns = {name: from_arrow(batch.column(name), name, name in declared) for name in names}
    return Chunk(columns, batch.num_rows, Origin(place, range(first_row, first_row + batch.num_rows)))
