"""A run of a table's rows, holding only the columns in use."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from .block import Origin
from .levels import categorical


@dataclass(frozen=True)
class Chunk:
    """A column is a NumPy array, a categorical for text, or a pandas array of integers with gaps."""

    columns: dict[str, Any]
    rows: int
    origin: Origin

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for column in self.columns.values())

    def load(self) -> "Chunk":
        return self

    def complete(self, refuse: bool) -> "Chunk":
        """The rows with no gap, as plain arrays and categoricals."""
        keep = np.ones(self.rows, bool)
        for name, column in self.columns.items():
            if (gaps := _gaps(column)) is not None and gaps.any():
                if refuse:
                    where = self.origin.name(int(gaps.argmax()))
                    raise DataError(
                        f"Column {name!r} is missing (NaN) in {where}. Use missing='drop' to leave out incomplete rows."
                    )
                keep &= ~gaps
        if keep.all():
            return replace(self, columns={name: _plain(column) for name, column in self.columns.items()})
        kept = np.flatnonzero(keep)
        columns = {name: _plain(column[kept]) for name, column in self.columns.items()}
        return Chunk(columns, len(kept), self.origin.take(kept))


def _gaps(column: Any) -> np.ndarray | None:
    if isinstance(column, np.ndarray) and column.dtype.kind in "biu":
        return None
    gaps = np.asarray(pd.isna(column))
    return gaps if gaps.ndim == 1 else np.asarray(gaps.any(axis=1))


def _plain(column: Any) -> Any:
    return column if isinstance(column, np.ndarray | pd.Categorical) else column.to_numpy(column.dtype.numpy_dtype)


def from_pandas(series: pd.Series) -> Any:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return series.array.as_ordered()
    if isinstance(dtype, pd.ArrowDtype):
        import pyarrow as pa

        return from_arrow(pa.array(series), str(series.name))
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return series.to_numpy()
    if dtype.kind in "biuf":
        return series.array
    if isinstance(dtype, np.dtype):  # Python objects, which may all be numbers
        kind = pd.api.types.infer_dtype(series, skipna=True)
        if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"):
            return series.to_numpy(float, na_value=np.nan) if kind != "integer" else pd.array(series, "Int64")
    try:
        return categorical(series)
    except TypeError:
        raise DataError(f"Column {series.name!r} holds values that are neither numbers nor labels.") from None


def from_arrow(array: Any, name: str, declared: bool = False) -> Any:
    """`declared` says that a dictionary's order is the user's, and not that of first appearance."""
    import pyarrow as pa

    kind, types = array.type, pa.types
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if types.is_nested(kind):
        raise DataError(f"Column {name!r} is of type {kind}, which is neither numbers nor labels.")
    if types.is_null(kind) or types.is_decimal(kind) or types.is_floating(kind):
        return (array if types.is_floating(kind) else array.cast(pa.float64())).to_numpy(zero_copy_only=False)
    if types.is_integer(kind) or types.is_boolean(kind):
        if not array.null_count:
            return array.to_numpy(zero_copy_only=False)
        values, gaps = array.cast(pa.int64()).fill_null(0), array.is_null()
        return pd.arrays.IntegerArray(values.to_numpy(), gaps.to_numpy(zero_copy_only=False))
    if types.is_timestamp(kind) or types.is_date(kind) or types.is_duration(kind):
        return array.to_numpy(zero_copy_only=False)
    ordered = types.is_dictionary(kind) and (kind.ordered or declared)
    if not types.is_dictionary(kind):
        array = (array.cast(pa.large_string()) if types.is_string_view(kind) else array).dictionary_encode()
    return relabelled(array.indices.cast(pa.int32()).fill_null(-1).to_numpy(), array.dictionary.to_pylist(), ordered)


def relabelled(codes: np.ndarray, labels: list[Any], ordered: bool = False) -> pd.Categorical:
    """`labels` may repeat, and None marks a gap."""
    merged, unique = pd.factorize(pd.Index(labels))
    return pd.Categorical.from_codes(
        np.append(merged, -1).astype(np.int32).take(codes), unique, ordered, validate=False
    )
