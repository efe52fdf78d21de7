"""The columns' weighted moments without a Gram, for designs too wide to have one. They are summed on the host."""

from typing import NamedTuple

import numpy as np

from gpuirls.backends.basis import Basis
from gpuirls.engine.engine import Engine, Local

_DENSE_PIECE, _SPARSE_PIECE = 2**21, 2**24  # bytes. The first stays in the cache through its passes.


class Moments(NamedTuple):
    """For each column in the solver's basis."""

    sums: np.ndarray  # of w x
    squares: np.ndarray  # of w x^2


def column_moments(engine: Engine) -> Moments:
    return Moments(*engine.call(_local_moments, engine.basis))


def _local_moments(local: Local, basis: Basis) -> np.ndarray:
    (shift, scale), columns = basis.kernel_form, basis.layout.columns
    totals = np.zeros((2, basis.size + 1))  # the last column takes empty sparse slots
    for piece in (
        piece
        for block in local.data.blocks()
        for piece in block.host_pieces(_DENSE_PIECE if not block.sparse else _SPARSE_PIECE)
    ):
        weight = piece.total_weight()
        weight = np.ones(piece.rows) if weight is None else weight
        centred = piece.x - shift[:columns]
        centred *= scale[:columns]
        totals[0, :columns] += weight @ centred
        totals[1, :columns] += weight @ np.square(centred, out=centred)
        totals[:, columns : basis.dense] += weight.sum()  # the intercept
        if piece.sparse:
            matrix = piece.sparse.to_scipy()
            totals[:, basis.dense :] += matrix.T @ weight, matrix.power(2).T @ weight
    return totals[:, basis.layout.order]
