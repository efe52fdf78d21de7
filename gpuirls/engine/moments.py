"""The columns' weighted moments without a Gram, for designs too wide to have one. They are summed on the host."""

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.backends.basis import Basis
from gpuirls.engine.engine import Engine, Local


def _sums(local: Local, basis: Basis) -> np.ndarray:
    (shift, scale), columns, totals = basis.kernel_form, basis.layout.columns, np.zeros((2, basis.size + 1))
    for block in (part.load() for part in local.data.parts):
        for rows in block.cuts(1 + block.nbytes // 2**24):
            piece, weight = block.take(rows).convert(on_host), np.ones(rows.stop - rows.start)
            for vector in (piece.weights, piece.freq):
                weight = weight if vector is None else weight * vector
            centred = (piece.x - shift[:columns]) * scale[:columns]
            totals[:, :columns] += weight @ centred, weight @ centred**2
            totals[:, columns : basis.dense] += weight.sum()
            if piece.sparse:
                matrix = piece.sparse.to_scipy()
                totals[0, basis.dense :] += matrix.T @ weight
                matrix.data = matrix.data**2
                totals[1, basis.dense :] += matrix.T @ weight
    return totals[:, basis.layout.order]


def column_sums(engine: Engine) -> np.ndarray:
    """The weighted sums of each column in the solver's basis, and of its squares."""
    return engine.call(_sums, engine.basis)
