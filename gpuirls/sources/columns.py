"""The forms that a column takes, whichever library or file it came from. A formula chooses its view of them later.

| Values                                          | Form                                                      |
|-------------------------------------------------|-----------------------------------------------------------|
| Numbers, booleans, durations, times of no zone  | A NumPy array, or pandas' masked array if it has gaps     |
| Decimals                                        | The nearest floats, or integers if floats would merge ids |
| Text, enums, dates, times of a zone, UUIDs      | A categorical, which is ordered if the type lists levels  |
| Integers beyond 64 bits                         | A categorical of Python's integers                        |
| Labelled codes                                  | The codes, with a `Codebook` beside them in the chunk     |
"""

import sys
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa

from gpuirls.errors import DataError
from gpuirls.sources.column_cache import Column
from gpuirls.sources.labels import as_listed, as_python_dates, categorical, relabelled

EXACT_IN_FLOATS = 2**53  # from here on, float64 skips some integers
BEYOND_INT64 = 2**63

_NUMERIC_OBJECTS = ("floating", "mixed-integer-float", "decimal", "boolean", "empty")


def _with_long_ids_exact(floats: np.ndarray, exact: "pd.Series | pa.Array") -> Column:
    """Databases export long keys as decimals, and floats would merge them. `exact` holds the same values."""
    largest = np.abs(floats).max(initial=0.0, where=~np.isnan(floats))
    if not EXACT_IN_FLOATS <= largest < np.inf:
        return floats
    values = categorical(pd.Series(exact.tolist(), dtype=object))
    if any(value != int(value) for value in values.categories):
        return floats
    integers = [int(value) for value in values.categories]
    if largest >= BEYOND_INT64:
        return pd.Categorical.from_codes(values.codes, pd.Index(integers, dtype=object), validate=False)
    return pd.array(integers, "Int64").take(values.codes, allow_fill=True)


def from_pandas(series: pd.Series) -> Column:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return as_listed(series.array)
    if isinstance(dtype, pd.ArrowDtype):
        return from_arrow(pa.array(series), str(series.name))
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return series.to_numpy()
    if dtype.kind in "biuf":  # pandas's own numbers, with a mask for the gaps
        return series.array
    if isinstance(dtype, np.dtype):  # Python objects, which may all be numbers
        kind = pd.api.types.infer_dtype(series, skipna=True)
        if kind == "integer" and series.dropna().abs().max() < BEYOND_INT64:
            return pd.array(series, "Int64")
        if kind in _NUMERIC_OBJECTS or (kind == "integer" and series.dropna().abs().max() <= sys.float_info.max):
            floats = series.to_numpy(float, na_value=np.nan)
            return floats if kind == "floating" else _with_long_ids_exact(floats, series)
        if kind == "date":
            return as_python_dates(categorical(series))
    try:
        return categorical(series)
    except TypeError:
        raise DataError(f"Column {series.name!r} holds values that are neither numbers nor labels.") from None


def _labels(dictionary: pa.Array, is_uuid: bool) -> "list | pd.Series":
    if pa.types.is_timestamp(dictionary.type):
        return dictionary.to_pandas()
    labels = dictionary.to_pylist()
    return [uuid.UUID(bytes=label) for label in labels] if is_uuid else labels


def from_arrow(array: "pa.Array | pa.ChunkedArray", name: str, listed: bool = False) -> Column:
    """`listed` says that a dictionary's order is its type's, and not that of first appearance."""
    types = pa.types
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if extension := getattr(array.type, "extension_name", None):
        array = array.storage.cast(pa.bool_()) if extension == "arrow.bool8" else array.storage
    if types.is_nested(array.type):
        raise DataError(f"Column {name!r} is of type {array.type}, which is neither numbers nor labels.")
    if types.is_decimal(array.type):  # Arrow's own cast to floats can miss the nearest by one
        return _with_long_ids_exact(array.cast(pa.string()).cast(pa.float64()).to_numpy(zero_copy_only=False), array)
    if types.is_null(array.type):
        array = array.cast(pa.float64())

    kind = array.type
    if (types.is_integer(kind) or types.is_boolean(kind)) and array.null_count:
        values = array.fill_null(pa.scalar(0).cast(kind)).to_numpy(zero_copy_only=False)
        masked = pd.arrays.BooleanArray if types.is_boolean(kind) else pd.arrays.IntegerArray
        return masked(values, array.is_null().to_numpy(zero_copy_only=False))
    numeric = types.is_floating(kind) or types.is_integer(kind) or types.is_boolean(kind)
    if numeric or types.is_duration(kind) or (types.is_timestamp(kind) and not kind.tz):
        return array.to_numpy(zero_copy_only=False)

    if not types.is_dictionary(kind):
        array = (array.cast(pa.large_string()) if types.is_string_view(kind) else array).dictionary_encode()
    codes = array.indices.cast(pa.int32()).fill_null(-1).to_numpy()
    values = relabelled(codes, _labels(array.dictionary, extension == "arrow.uuid"), array.type.ordered)
    return as_listed(values) if listed and types.is_dictionary(kind) else values


def listed_columns(schema: pa.Schema) -> set[str]:
    """The columns that were pandas categoricals, whose dictionaries are therefore in their types' order."""
    columns = (schema.pandas_metadata or {}).get("columns", [])
    return {column["field_name"] for column in columns if column["pandas_type"] == "categorical"}
