"""Sending each rank its share of data that only one rank has."""

from collections.abc import Mapping
from typing import Any

from gpuirls.comm import connect
from gpuirls.errors import DataError, warn
from gpuirls.sources.pairing import warn_of_other_orders


def _rows(value: Any) -> int:
    if isinstance(value, Mapping):
        return max(map(_rows, value.values()), default=0)
    if isinstance(value, str) or not (hasattr(value, "shape") or hasattr(value, "__len__")):
        raise DataError(
            f"scatter takes arrays and tables, not {type(value).__name__}. Ranks share files by themselves."
        )
    return value.shape[0] if hasattr(value, "shape") else len(value)


def _share(value: Any, rows: slice) -> Any:
    if isinstance(value, Mapping):
        return {name: _share(column, rows) for name, column in value.items()}
    if type(value).__module__.startswith("pyarrow"):  # a slice would carry the whole buffer with it
        import numpy as np

        return value.take(np.arange(rows.start, rows.stop))
    return value.iloc[rows] if hasattr(value, "iloc") else (value.tocsr() if hasattr(value, "tocsr") else value)[rows]


def scatter(*data: Any, comm: Any = None, root: int = 0, timeout: float | None = None) -> Any:
    """Splits the root's arrays or tables into even runs of rows, and returns this rank's. Other ranks pass None.

    `X, y = gpuirls.scatter(X, y, comm=comm)`; one argument gives one result.
    """
    if comm is None and data and type(data[-1]).__module__.startswith("mpi4py"):
        *data, comm = data  # type: ignore[assignment]
    link = connect(comm, timeout=timeout)

    def count() -> int | None:
        if not 0 <= root < link.size:
            raise DataError(f"root={root} is not one of the {link.size} ranks.")
        if link.rank != root:
            return None
        counts = {_rows(value) for value in data if value is not None}
        if len(counts) != 1:
            raise DataError(f"scatter needs data with one number of rows on the root, but it has {sorted(counts)}.")
        warn_of_other_orders({f"argument {place}": value for place, value in enumerate(data, 1)}, warn)
        return counts.pop()

    rows, own = link.share(count, "the data to scatter"), ()
    for rank in range(link.size):  # one at a time, so that the root holds only one copy in flight
        share = slice(rows * rank // link.size, rows * (rank + 1) // link.size)
        parcel = (
            {rank: tuple(None if value is None else _share(value, share) for value in data)}
            if link.rank == root
            else {}
        )
        own = link.exchange(parcel, "this rank's rows").get(root, own)
    return own[0] if len(own) == 1 else own
