"""A run of a table's rows, holding only the columns in use."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from gpuirls.errors import DataError
from gpuirls.sources.labels import categorical, relabelled
from gpuirls.sources.origin import Origin

Column: TypeAlias = Any  # a NumPy array, a pandas categorical for text, or a pandas array of integers with gaps

EXACT_IN_FLOATS = 2**53  # from here on, float64 skips some integers
_BEYOND_INT64 = 2**63

_NUMERIC_OBJECTS = ("floating", "mixed-integer-float", "decimal", "boolean", "empty")
_DIGITS_IN_A_FLOAT = 15


@dataclass(frozen=True)
class Chunk:
    columns: dict[str, Column]
    rows: int
    origin: Origin

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for column in self.columns.values())

    def load(self) -> "Chunk":
        return self

    def take(self, rows: slice | np.ndarray) -> "Chunk":
        count = len(range(self.rows)[rows]) if isinstance(rows, slice) else len(rows)
        return Chunk({name: column[rows] for name, column in self.columns.items()}, count, self.origin.take(rows))

    def pieces(self, most_rows: int) -> Iterator["Chunk"]:
        if self.rows <= most_rows:
            return iter([self])
        return (self.take(slice(start, start + most_rows)) for start in range(0, self.rows, most_rows))

    def complete(self, refuse: bool, may_be_missing: Collection[str] = ()) -> tuple["Chunk", Counter[str]]:
        """The rows with no gap, as plain arrays and categoricals, and the number of gaps in each column."""
        keep, counts = np.ones(self.rows, bool), Counter[str]()
        for name, column in self.columns.items():
            gaps = None if name in may_be_missing else _gaps(column)
            if gaps is None or not gaps.any():
                continue
            if refuse:
                where = self.origin.name(int(gaps.argmax()))
                raise DataError(
                    f"Column {name!r} is missing (NaN) in {where}. Use missing='drop' to leave out incomplete rows."
                )
            keep &= ~gaps
            counts[name] = int(gaps.sum())
        kept = self.take(np.flatnonzero(keep)) if counts else self
        return replace(kept, columns={name: _plain(column) for name, column in kept.columns.items()}), counts


def _gaps(column: Column) -> np.ndarray | None:
    if isinstance(column, np.ndarray) and column.dtype.kind in "biu":
        return None
    gaps = np.asarray(pd.isna(column))
    return gaps if gaps.ndim == 1 else np.asarray(gaps.any(axis=1))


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
