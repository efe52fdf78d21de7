"""The task that each worker runs: the user's own call, on its partitions, as one of the ranks."""

import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuirls.comm.dask import DaskComm
from gpuirls.errors import DataError, called_from_afar
from gpuirls.pieces import Pieces
from gpuirls.ranks import Failure
from gpuirls.workers.alignment import Piece, joined, opened, require_paired
from gpuirls.workers.parcels import pack, unpack


@dataclass(frozen=True)
class Orders:
    """What every rank of a call is told."""

    token: str  # tells this call's messages from another's
    addresses: list[str]  # by rank
    worker_ids: list[str]  # likewise
    timeout: float
    parcel: bytes  # the function, its arguments and the caller's variables
    columns: Sequence[object] | None  # all of the table's
    options: list[str]  # each vector's name
    by_row: bool


class Report(NamedTuple):
    """What goes back to the client."""

    outcome: bytes | Failure | None  # the leader's parcel, or any rank's error
    warnings: list[Warning]
    rows: int = 0  # of a result by row
    values: np.ndarray | None = None  # that result, which stays on the worker


def _own_rows(orders: Orders, numbers: list[int], pieces: list[list[Piece]]) -> list[object]:
    partitions, *vectors = pieces
    for option, own in zip(orders.options, vectors, strict=True):
        for piece, partition, number in zip(own, partitions, numbers, strict=True):
            require_paired(option, piece, partition, number)
    return [Pieces(partitions, numbers, orders.columns), *(joined(list(map(opened, own))) for own in vectors)]


def serve(orders: Orders, rank: int, numbers: list[int], pieces: list[list[Piece]]) -> Report:
    """`pieces` has the partitions with these `numbers`, and then each vector's rows for them."""
    warnings: list[Warning] = []
    comm = DaskComm(orders.token, orders.addresses, rank, orders.worker_ids[rank], orders.timeout)

    def opened_call() -> tuple[list[object], Any]:
        own = _own_rows(orders, numbers, pieces)
        return own, unpack(orders.parcel, own)

    try:
        with comm.joined():
            own, (function, arguments, variables) = comm.together(opened_call, "the call to be opened")
            with called_from_afar(variables, warnings.append):
                result = function(**arguments | {"comm": comm, "progress": False})
        if orders.by_row:
            return Report(None, warnings, len(result), result)
        return Report(pack(result, [*own, comm]) if comm.leads else None, warnings)
    except Exception as error:  # Dask would log it on every worker, as if the cluster were at fault
        if not isinstance(error, DataError | OSError):
            error.add_note(f"On the Dask worker {orders.addresses[rank]}:\n{traceback.format_exc()}")
        return Report(Failure(error), warnings)
