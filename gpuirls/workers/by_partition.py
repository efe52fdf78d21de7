"""A call that treats each row by itself, such as a prediction, as a lazy Dask collection with the table's partitions."""

from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed

from gpuirls.pieces import Rows, cut_rows
from gpuirls.sources.lazy import is_dask, is_lazy
from gpuirls.workers.alignment import Alignment, Piece, known_lengths, opened, partitions_of, planned
from gpuirls.workers.call import Call
from gpuirls.workers.parcels import pack, unpack


def _values(parcel: bytes, *pieces: Piece) -> Rows:
    function, arguments = unpack(parcel, list(map(opened, pieces)))
    return function(**arguments)


def _labelled(values: Rows, partition: Rows, names: Sequence[str]) -> Rows:
    """With the partition's index, so that the result can join its table."""
    import pandas as pd  # loaded already, with Dask's frames

    index = partition.index.to_pandas() if hasattr(partition.index, "to_pandas") else partition.index  # cuDF's
    if np.ndim(values) == 1:
        return pd.Series(values, index, name=names[0])
    width = np.shape(values)[1]
    return pd.DataFrame(np.asarray(values), index, list(names) if len(names) == width else range(width))


def _labelled_values(partition: Rows, parcel: bytes, names: Sequence[str]) -> Rows:
    return _labelled(_values(parcel, partition), partition, names)


def _as_frame(table: Any, partitions: list[Piece], values: list[Delayed], empty: Rows, names: Sequence[str]) -> Any:
    import dask.dataframe as dd

    labelled = [dask.delayed(_labelled)(own, rows, names) for own, rows in zip(values, partitions, strict=True)]
    meta = _labelled(empty, table._meta, names)
    return dd.from_delayed(labelled, meta, table.divisions if table.known_divisions else None, verify_meta=False)


def _as_array(table: Any, values: list[Delayed], empty: Rows) -> Any:
    import dask.array as da

    lengths: Sequence[float] = known_lengths(table) or [np.nan] * len(values)
    arrays = map(dask.delayed(np.asarray), values)
    pieces = [da.from_delayed(own, (rows, *empty.shape[1:]), float) for own, rows in zip(arrays, lengths, strict=True)]
    return da.concatenate(pieces)


def _without_rows(value: Rows) -> Rows:
    if not is_dask(value):
        return cut_rows(value, slice(0, 0))
    return np.empty((0, *value.shape[1:]), value.dtype) if hasattr(value, "chunks") else value._meta


def by_partition(call: Call, names: Sequence[str]) -> Any:
    """A frame gives a series or a frame with these columns, and an array an array."""
    given = [call.table, *(value for _, value in call.vectors)]
    parcel = pack((call.function, call.arguments), given)
    empty = _values(parcel, *map(_without_rows, given))  # it gives the result's shape, and refuses a bad call at once
    table = call.used_columns()
    shared = dask.delayed(parcel)  # one copy in the graph
    if is_lazy(table) and not call.vectors:
        # Dask then knows that the result lines up with its table. It joins others by their index, which may repeat.
        meta = _labelled(empty, table._meta, names)
        return table.map_partitions(_labelled_values, shared, names, meta=meta, enforce_metadata=False)
    if is_lazy(table):
        table = planned(table)  # the pieces and the divisions must come from one plan
        partitions = table.to_delayed(optimize_graph=False)
    else:
        partitions = partitions_of(table)
    vectors = Alignment(table, partitions).of_all(call.vectors)
    values = [dask.delayed(_values)(shared, *pieces) for pieces in zip(partitions, *vectors, strict=True)]
    return _as_frame(table, partitions, values, empty, names) if is_lazy(table) else _as_array(table, values, empty)
