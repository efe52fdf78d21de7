"""Replacing X and y by RX and Ry, so that a weight matrix R'SR becomes the diagonal S (Chen's equation 14)."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from gpuirls.arrays import on_host
from gpuirls.design.block import Block
from gpuirls.design.checks import enforce_finite
from gpuirls.design.layout import Layout
from gpuirls.design.local_rows import LocalRows
from gpuirls.design.matrices import as_vector
from gpuirls.design.regroup import in_one_block
from gpuirls.errors import DataError
from gpuirls.ranks import Comm
from gpuirls.sources.origin import Origin


def in_order(data: LocalRows, comm: Comm, option: str) -> tuple[LocalRows, list[int]]:
    """This rank's rows as one block, and every rank's count, for a weight matrix that ties rows to their places."""
    if data.shared or data.dropped.rows or "freq" in data.labels:
        raise DataError(
            f"{option} ties each row to its place, so rows cannot be dropped, repeated by freq_weights, or read from "
            "files that ranks share."
        )
    comm.together(lambda: enforce_finite(data), "the rows to be checked")
    block = comm.together(lambda: data.parts[0].load() if len(data.parts) == 1 else in_one_block(data), "the rows")
    parts = [replace(block, origin=Origin(rows=range(block.rows)))] if block else []
    return replace(data, parts=parts), comm.gather(data.rows, "the number of rows")


def _matrix(block: Block | None, layout: Layout) -> np.ndarray:
    """The design in the order of its names, then y and the offset."""
    if block is None:
        return np.zeros((0, len(layout.names) + 2))
    block = block.convert(on_host)
    return np.column_stack(
        [block.dense(layout), block.y, np.zeros(block.rows) if block.offset is None else block.offset]
    )


def transformed(data: LocalRows, comm: Comm, transform: Any, weights: Any) -> LocalRows:
    """Each rank gives its own rows of R, with a column for every row of the data, or for its own rows only."""
    data, counts = in_order(data, comm, "transform=")
    starts = np.cumsum([0, *counts])

    def checked() -> Any:
        try:
            matrix = (
                scipy.sparse.csr_array(transform, dtype=float)
                if scipy.sparse.issparse(transform)
                else np.asarray(transform, float)
            )
        except (TypeError, ValueError):
            matrix = np.zeros(0)
        if matrix.ndim != 2 or matrix.shape[1] not in (starts[-1], counts[comm.rank]):
            raise DataError(f"transform must be a matrix with a column for each of the {starts[-1]:,} rows.")
        if not np.isfinite(matrix.data if scipy.sparse.issparse(matrix) else matrix).all():
            raise DataError("transform must be finite.")
        return matrix

    matrix = comm.together(checked, "the transform to be checked")
    used = np.unique(matrix.indices) if scipy.sparse.issparse(matrix) else np.arange(matrix.shape[1])
    needed = used + (0 if matrix.shape[1] == starts[-1] else starts[comm.rank])
    owners = np.searchsorted(starts, needed, side="right") - 1
    asked = comm.exchange(
        {int(rank): needed[owners == rank] - starts[rank] for rank in np.unique(owners)}, "the rows that R needs"
    )
    own = _matrix(data.parts[0].load() if data.parts else None, data.layout)
    sent = comm.exchange(
        {rank: own if len(rows) == len(own) else own[rows] for rank, rows in asked.items()}, "the rows that R needs"
    )

    def build() -> LocalRows:
        pieces = list(sent.values()) or [own[:0]]
        product = (matrix if len(used) == matrix.shape[1] else matrix[:, used]) @ (
            pieces[0] if len(pieces) == 1 else np.vstack(pieces)
        )
        given = data.parts[0].load().weights if isinstance(weights, str) and data.parts else weights
        diagonal = None if given is None or not len(product) else on_host(as_vector(given, "weights", len(product)))
        block = Block(
            product[:, :-2],
            product[:, -2].copy(),
            diagonal,
            offset=product[:, -1].copy(),
            origin=Origin(" of the transformed data", range(len(product))),
        )
        labels = data.labels | ({} if given is None else {"weights": "weights"})
        return replace(
            data,
            parts=[block] if block.rows else [],
            layout=Layout.plain(data.layout.names, intercept=False),
            labels=labels,
        )

    return comm.together(build, "the transform")
