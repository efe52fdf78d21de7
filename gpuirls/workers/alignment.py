"""Cutting whatever has a value for each row at the same rows as a Dask table. Rows are paired by position."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import dask
import numpy as np

from gpuirls.design.banded import Banded
from gpuirls.errors import DataError
from gpuirls.options import PerRow, TableLike
from gpuirls.pieces import Rows, count_rows, cut_rows, joined_rows
from gpuirls.sources.lazy import is_dask

Piece: TypeAlias = Any  # the rows of one partition: Dask's `Delayed` or `Future` of them, or `Held`
Compute: TypeAlias = Callable[..., Sequence[Any]]  # gives the values of some `Delayed`, as `dask.compute` does


class Held:
    """Rows from the client, which Dask passes on without looking inside."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows


def opened(piece: Piece) -> Rows:
    """On the worker."""
    return piece.rows if isinstance(piece, Held) else piece


def joined(pieces: Sequence[Rows]) -> Rows:
    if isinstance(pieces[0], Banded):
        return Banded(np.hstack([piece.diagonals for piece in pieces]))
    return joined_rows(pieces)


def planned(frame: TableLike) -> TableLike:
    """Optimizes a Dask frame or series, but keeps its partitions, so that it can be paired with others of its source.

    Dask fuses small files by how few of their columns are read. Two selections from one table would then be cut at
    different rows, and a result by row would not line up with its table.
    """
    optimized = frame.optimize()
    return optimized if optimized.npartitions == frame.npartitions else frame.simplify()


def partitions_of(collection: TableLike, is_paired: bool = True) -> list[Piece]:
    """Each holds whole rows. A frame that is not paired with another collection may be cut as Dask likes."""
    if not hasattr(collection, "chunks"):
        return list(planned(collection).to_delayed(optimize_graph=False) if is_paired else collection.to_delayed())
    if collection.ndim not in (1, 2):
        raise DataError(f"A Dask array must be a matrix or a vector, but its shape is {collection.shape}.")
    is_cut_across = collection.ndim == 2 and collection.numblocks[1] > 1
    return list((collection.rechunk({1: -1}) if is_cut_across else collection).to_delayed().ravel())


def known_lengths(collection: TableLike) -> list[int] | None:
    is_known = hasattr(collection, "chunks") and not math.isnan(collection.shape[0])
    return list(collection.chunks[0]) if is_known else None


def _edges(collection: TableLike, partitions: list[Piece], compute: Compute) -> list[int]:
    """Where each partition starts, and where the last ends."""
    lengths = known_lengths(collection) or compute(*map(dask.delayed(count_rows), partitions))
    return [0, *itertools.accumulate(lengths)]


def _between(start: int, stop: int, edges: list[int], *pieces: Rows) -> Rows:
    """Some rows of pieces that start at these edges."""
    cuts = (slice(max(start - edge, 0), max(stop - edge, 0)) for edge in edges)
    return joined_rows(list(map(cut_rows, pieces, cuts)))


class Alignment:
    def __init__(self, table: TableLike, partitions: list[Piece], compute: Compute = dask.compute) -> None:
        self._table, self._partitions = table, partitions
        self._compute = compute

    @functools.cached_property
    def _edges(self) -> list[int]:
        return _edges(self._table, self._partitions, self._compute)

    def of_all(self, vectors: Sequence[tuple[str, PerRow]]) -> list[list[Piece]]:
        """Each vector's pieces. The rows of a transform R, and the weights beside it, are those of RX."""
        transformed = next((count_rows(value) for name, value in vectors if name == "transform"), None)
        return [
            self._of(name, value, transformed if name in ("transform", "weights") else None) for name, value in vectors
        ]

    def _of(self, option: str, value: PerRow, rows: int | None) -> list[Piece]:
        if is_dask(value):
            return self._of_collection(option, value)
        edges = self._edges if rows is None else [edge * rows // max(self._edges[-1], 1) for edge in self._edges]
        cuts = list(itertools.starmap(slice, itertools.pairwise(edges)))
        if isinstance(value, Banded):
            diagonals = value.table(edges[-1])
            return [Held(Banded(diagonals[:, cut])) for cut in cuts]
        _require_length(option, count_rows(value), edges[-1])
        return [Held(cut_rows(value, cut)) for cut in cuts]

    def _of_collection(self, option: str, value: TableLike) -> list[Piece]:
        pieces, lengths = partitions_of(value), (known_lengths(value), known_lengths(self._table))
        # To count a frame's rows is to compute it. So a column that may be its own is checked later, piece by piece.
        if len(pieces) == len(self._partitions) and (None in lengths or lengths[0] == lengths[1]):
            return pieces
        edges = _edges(value, pieces, self._compute)
        _require_length(option, edges[-1], self._edges[-1])
        recut = []
        for start, stop in itertools.pairwise(self._edges):
            needed = [place for place in range(len(pieces)) if edges[place] < stop and start < edges[place + 1]] or [0]
            recut.append(
                dask.delayed(_between)(start, stop, [edges[at] for at in needed], *(pieces[at] for at in needed))
            )
        return recut


def _require_length(option: str, found: int, rows: int, where: str = "") -> None:
    if found != rows:
        raise DataError(f"{option} has {found:,} values{where}, but there are {rows:,} rows.")


def require_paired(option: str, piece: Piece, partition: Rows, number: int) -> None:
    """On the worker. What the client has cut is right already."""
    if not isinstance(piece, Held):
        _require_length(option, count_rows(piece), count_rows(partition), f" in partition {number}")
