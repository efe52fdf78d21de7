"""Replacing X and y by RX and Ry, so that a weight matrix R'SR becomes the diagonal S (Chen's equation 14).

    (y - Xb)' R'SR (y - Xb) = (Ry - RXb)' S (Ry - RXb)

Each rank holds some rows of R. It fetches from the other ranks just those rows of the data that they multiply.
"""

from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from gpuirls.arrays import on_host
from gpuirls.design.block import Block
from gpuirls.design.checks import enforce_finite
from gpuirls.design.keys.regroup import in_one_block
from gpuirls.design.layout import Layout
from gpuirls.design.loading.matrices import as_vector
from gpuirls.design.local_rows import LocalRows
from gpuirls.errors import DataError
from gpuirls.options import PerRow, TableLike
from gpuirls.ranks import Comm
from gpuirls.sources.origin import Origin

Matrix: TypeAlias = np.ndarray | scipy.sparse.csr_array

# R multiplies the augmented matrix [X, y, offset], which has these columns.
_X = slice(None, -2)
_Y = -2
_OFFSET = -1


class InOrder(NamedTuple):
    data: LocalRows  # in one block, or in none
    counts: list[int]  # every rank's number of rows


def in_order(data: LocalRows, comm: Comm, option: str) -> InOrder:
    """The rows, for a weight matrix that ties them to their places. `option` names that matrix in a refusal."""
    if data.shared or data.dropped.rows or "freq" in data.labels:
        raise DataError(
            f"{option} ties each row to its place, so rows cannot be dropped, repeated by freq_weights, or read from "
            "files that ranks share."
        )
    comm.together(lambda: enforce_finite(data), "the rows to be checked")
    # A single block stays where it is, which may be a GPU.
    block = comm.together(lambda: data.parts[0].load() if len(data.parts) == 1 else in_one_block(data), "the rows")
    parts = [replace(block, origin=Origin(rows=range(block.rows)))] if block else []
    return InOrder(replace(data, parts=parts), comm.gather(data.rows, "the number of rows"))


def _checked(transform: TableLike, all_rows: int, own_rows: int) -> Matrix:
    wrong_shape = f"transform must be a matrix with a column for each of the {all_rows:,} rows."
    is_sparse = scipy.sparse.issparse(transform)
    try:
        matrix = scipy.sparse.csr_array(transform, dtype=float) if is_sparse else np.asarray(transform, float)
    except (TypeError, ValueError):
        raise DataError(wrong_shape) from None
    if matrix.ndim != 2 or matrix.shape[1] not in (all_rows, own_rows):
        raise DataError(wrong_shape)
    if not np.isfinite(matrix.data if is_sparse else matrix).all():
        raise DataError("transform must be finite.")
    return matrix


def _augmented(block: Block | None, layout: Layout) -> np.ndarray:
    """[X, y, offset], with the columns of X in the order of their names."""
    if block is None:
        return np.zeros((0, len(layout.names) + 2))
    block = block.convert(on_host)
    offset = np.zeros(block.rows) if block.offset is None else block.offset
    return np.column_stack([block.dense(layout), block.y, offset])


def _fetch_rows(wanted: np.ndarray, own: np.ndarray, first_rows: np.ndarray, comm: Comm) -> list[np.ndarray]:
    """The `wanted` rows, which ascend, of a matrix of which each rank has its `own`. There is a piece for each sender."""
    what = "the rows that R needs"
    owners = np.searchsorted(first_rows, wanted, side="right") - 1
    requests = {rank: wanted[owners == rank] - first_rows[rank] for rank in np.unique(owners).tolist()}
    asked_of_us = comm.exchange(requests, what)
    replies = {rank: own if len(rows) == len(own) else own[rows] for rank, rows in asked_of_us.items()}
    return list(comm.exchange(replies, what).values()) or [own[:0]]


def _from_augmented(product: np.ndarray, weights: PerRow, data: LocalRows) -> LocalRows:
    rows = len(product)
    block = Block(
        x=product[:, _X],
        y=product[:, _Y].copy(),
        weights=None if weights is None or not rows else on_host(as_vector(weights, "weights", rows)),
        offset=product[:, _OFFSET].copy(),
        origin=Origin(" of the transformed data", range(rows)),
    )
    return replace(
        data,
        parts=[block] if rows else [],
        layout=Layout.plain(data.layout.names, intercept=False),  # R times the ones is a column like any other
        labels=data.labels if weights is None else data.labels | {"weights": "weights"},
    )


def transformed(data: LocalRows, comm: Comm, transform: TableLike, weights: PerRow) -> LocalRows:
    """Each rank gives its own rows of R, with a column for every row of the data, or for its own rows only.

    `weights` is the diagonal of S. If it is the text of a column, it has been read with the data.
    """
    data, counts = in_order(data, comm, "transform=")
    first_rows = np.cumsum([0, *counts])
    all_rows = sum(counts)
    block = next(data.blocks(), None)
    if isinstance(weights, str) and block:
        weights = block.weights

    matrix = comm.together(lambda: _checked(transform, all_rows, counts[comm.rank]), "the transform to be checked")
    width = matrix.shape[1]
    used_columns = np.arange(width) if isinstance(matrix, np.ndarray) else np.unique(matrix.indices)
    wanted_rows = used_columns if width == all_rows else used_columns + first_rows[comm.rank]
    pieces = _fetch_rows(wanted_rows, _augmented(block, data.layout), first_rows, comm)

    def multiply() -> LocalRows:
        # Either side may be large, so neither is copied without need.
        left = matrix if len(used_columns) == width else matrix[:, used_columns]
        right = pieces[0] if len(pieces) == 1 else np.vstack(pieces)
        return _from_augmented(left @ right, weights, data)

    return comm.together(multiply, "the transform")
