"""Sending each rank its share of data that only one rank has."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from gpuirls.comm import connect
from gpuirls.errors import DataError, warn
from gpuirls.options import TableLike
from gpuirls.pieces import count_rows, cut_rows, library_of
from gpuirls.sources.pairing import warn_of_other_orders

if TYPE_CHECKING:
    from mpi4py import MPI


def _count_rows(value: TableLike) -> int:
    if isinstance(value, Mapping):
        return max(map(_count_rows, value.values()), default=0)
    if isinstance(value, str) or not (hasattr(value, "shape") or hasattr(value, "__len__")):
        raise DataError(
            f"scatter takes arrays and tables, not {type(value).__name__}. Ranks share files by themselves."
        )
    return count_rows(value)


def scatter(*data: TableLike, comm: "MPI.Comm | None" = None, root: int = 0, timeout: float | None = None) -> TableLike:
    """Split one rank's arrays or tables into even runs of rows, and give each rank its own.

    Every rank must call it. Files need no scattering: ranks that are given the same paths share them out.

    Parameters
    ----------
    *data : array_like, sparse matrix, table or None
        On the root, the data, all with the same number of rows. The other ranks pass None.
    comm : mpi4py communicator, optional
        The ranks, such as MPI.COMM_WORLD. Without it there is one process, which gets every row.
    root : int, default 0
        The rank that has the data.
    timeout : float, optional
        The seconds that a rank waits for another before it gives up: by default 1800.

    Returns
    -------
    array, table or tuple
        This rank's rows of each argument. One argument gives one result, and several give a tuple.

    Examples
    --------
    Under mpiexec, `comm` would be `MPI.COMM_WORLD`, and only rank 0 would have X and y.

    >>> import numpy as np
    >>> import gpuirls
    >>> comm = None
    >>> X, y = np.array([[1.0], [2.0], [3.0], [4.0]]), np.array([2.0, 4.0, 5.0, 9.0])
    >>> X, y = gpuirls.scatter(X, y, comm=comm)
    >>> gpuirls.wls(X, y, comm=comm).params.round(3).tolist()
    [-0.5, 2.2]
    """
    if comm is None and data and library_of(data[-1]) == "mpi4py":  # scatter(X, y, comm)
        data, comm = data[:-1], data[-1]
    ranks = connect(comm, timeout=timeout)

    def count_on_root() -> int | None:
        if not 0 <= root < ranks.size:
            raise DataError(f"root={root} is not one of the {ranks.size} ranks.")
        if ranks.rank != root:
            return None
        counts = {_count_rows(value) for value in data if value is not None}
        if len(counts) != 1:
            raise DataError(f"scatter needs data with one number of rows on the root, but it has {sorted(counts)}.")
        warn_of_other_orders({f"argument {place}": value for place, value in enumerate(data, 1)}, warn)
        return counts.pop()

    rows = ranks.share(count_on_root, "the data to scatter")
    own: tuple[TableLike, ...] = ()
    for rank in range(ranks.size):  # one at a time, so that the root holds only one copy in flight
        parcels = {}
        if ranks.rank == root:
            share = slice(rows * rank // ranks.size, rows * (rank + 1) // ranks.size)
            parcels[rank] = tuple(None if value is None else cut_rows(value, share) for value in data)
        own = ranks.exchange(parcels, "this rank's rows").get(root, own)
    return own[0] if len(own) == 1 else own
