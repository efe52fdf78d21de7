"""Tables in memory, as sources: pandas and Arrow tables, any that narwhals knows, dicts of columns, and record arrays."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow as pa

from gpuirls.arrays import from_any_memory
from gpuirls.errors import DataError, listing
from gpuirls.options import PerRow, TableLike
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.column_cache import Column
from gpuirls.sources.columns import from_arrow, from_pandas, listed_columns
from gpuirls.sources.lazy import is_dask
from gpuirls.sources.origin import Origin
from gpuirls.sources.source import Wanted

AnyFrame = TypeVar("AnyFrame", nw.DataFrame[Any], nw.LazyFrame[Any])

_DECIMAL_DIGITS = 38  # the most that 128 bits hold


@dataclass(frozen=True)
class Frame:
    """A table whose columns can be sliced."""

    names: list[str]
    rows: int
    read: Callable[[str, slice], Column]
    place: str = ""

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        for rows in wanted.ranges(self.rows):
            columns = {name: self.read(name, rows) for name in wanted.columns}
            yield Chunk(columns, rows.stop - rows.start, Origin(self.place, range(rows.start, rows.stop)))


def as_series(value: PerRow, name: str) -> pd.Series:
    if isinstance(value := from_any_memory(value.compute() if is_dask(value) else value), pd.Series):
        return value
    if hasattr(value, "to_pandas"):
        value = value.to_pandas()
    if np.ndim(value) == 2 and np.shape(value)[1] == 1:
        value = np.asarray(value)[:, 0]
    if np.ndim(value) != 1:
        raise DataError(f"{name} must have one value for each row, but its shape is {np.shape(value)}.")
    return pd.Series(value, name=name, copy=False)


def _of_pandas(data: pd.DataFrame, place: str) -> Frame:
    keys = {str(key): key for key in data.columns}
    names = [str(key) for key in data.columns]
    return Frame(names, len(data), lambda name, rows: from_pandas(data[keys[name]].iloc[rows]), place)


def _of_mapping(data: Mapping[Hashable, PerRow], place: str) -> Frame:
    lengths = {str(name): len(column) for name, column in data.items() if hasattr(column, "__len__")}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns differ in length: {listing(f'{name} has {n}' for name, n in lengths.items())}.")

    def read(name: str, rows: slice) -> Column:
        column = data[name]
        return from_pandas(as_series(column.iloc[rows] if isinstance(column, pd.Series) else column[rows], name))

    return Frame(list(lengths), max(lengths.values(), default=0), read, place)


def _of_arrow(table: pa.Table, place: str) -> Frame:
    listed = listed_columns(table.schema)

    def read(name: str, rows: slice) -> Column:
        return from_arrow(table[name][rows], name, name in listed)

    return Frame(table.column_names, table.num_rows, read, place)


def in_arrows_types(frame: AnyFrame) -> AnyFrame:
    """Arrow has no integers of 128 bits, which Polars has."""
    wide = [name for name, dtype in frame.collect_schema().items() if dtype in (nw.Int128, nw.UInt128)]
    return frame.with_columns(nw.col(wide).cast(nw.Decimal(_DECIMAL_DIGITS, 0))) if wide else frame


def _of_narwhals(frame: nw.DataFrame[TableLike], place: str) -> Frame:
    def read(name: str, rows: slice) -> Column:
        return from_arrow(in_arrows_types(frame.select(name)[rows]).get_column(name).to_arrow(), name)

    return Frame(frame.columns, len(frame), read, place)


def open_frame(data: TableLike, place: str = "") -> Frame:
    if isinstance(data := from_any_memory(data), pd.DataFrame):
        return _of_pandas(data, place)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _of_mapping({name: data[name] for name in data.dtype.names}, place)
    if isinstance(data, np.ndarray) and data.ndim == 2:
        return _of_mapping({f"x{j + 1}": column for j, column in enumerate(data.T)}, place)
    if isinstance(data, Mapping):
        return _of_mapping(data, place)
    if isinstance(data, pa.Table | pa.RecordBatch):
        return _of_arrow(pa.table(data), place)
    if isinstance(frame := nw.from_native(data, eager_only=True, pass_through=True), nw.DataFrame):
        return _of_narwhals(frame, place)
    if hasattr(data, "__arrow_c_array__"):
        return _of_arrow(pa.table(data), place)
    raise DataError(
        "data must be a table such as pandas', Polars' or Arrow's, a lazy frame, a dict of columns, or paths, not "
        f"{type(data).__name__}."
    )
