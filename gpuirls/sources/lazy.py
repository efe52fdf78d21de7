"""Telling lazy tables from those in memory, without running them or importing their libraries."""

from collections.abc import Sequence

from gpuirls.options import TableLike
from gpuirls.pieces import library_of

_LAZY_LIBRARIES = ("duckdb", "_duckdb", "ibis", "pyspark", "sqlframe", "deltalake")


def is_dask(value: TableLike) -> bool:
    """Whether it is a Dask frame, series or array."""
    return hasattr(type(value), "__dask_graph__") and hasattr(type(value), "npartitions")


def is_lazy(data: TableLike) -> bool:
    """Whether its rows, and even their number, take work to get."""
    kind = type(data)
    if is_dask(data):
        return not hasattr(kind, "chunks")  # a Dask array knows its shape
    is_scanned = any(hasattr(kind, method) for method in ("scanner", "to_reader", "read_next_batch"))
    return (
        is_scanned or library_of(data) in _LAZY_LIBRARIES or (library_of(data) == "polars" and hasattr(kind, "collect"))
    )


def gives_rows_once(data: TableLike) -> bool:
    """Whether it is an Arrow stream that is plainly a reader, and not a table that could start again."""
    kind = type(data)
    return hasattr(kind, "read_next_batch") or (hasattr(kind, "__next__") and hasattr(kind, "__arrow_c_stream__"))


def known_columns(data: TableLike) -> Sequence[object] | None:
    """The names of a table's columns, if they are known without reading."""
    if library_of(data) == "polars" and is_lazy(data):
        return data.collect_schema().names()  # its `columns` warns
    if (names := getattr(data, "column_names", getattr(data, "columns", None))) is not None:
        return list(names)
    return getattr(getattr(data, "schema", None), "names", None)
