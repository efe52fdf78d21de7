"""Groups that each use few of a wide design's columns, as when a factor's levels are nested in the groups.

A column that a group lacks is all zero in its rows, and so is aliased. The group is fitted without such columns, and its
fit is kept that way. It takes the whole design's names only when it is asked for.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.design.block import Block
from gpuirls.design.dependence import Dependence
from gpuirls.design.local_rows import LocalRows
from gpuirls.fitting.job import Executed
from gpuirls.inference.covariance import Covariance, Symmetric
from gpuirls.ranks import Comm
from gpuirls.results.fit import Fit

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FEWEST_COLUMNS = 64  # a member's matrices for fewer take little more memory than its other records
_LARGEST_SHARE = 1 / 2  # of the columns, that the typical group uses
_NOTHING_BUT_ZERO = 1e100  # in a `Dependence`: a row with any value in such a column is not estimable


class UsedColumns:
    """Which of the sparse columns each group has an entry in, on any rank."""

    def __init__(self, data: LocalRows, entries: "csr_array") -> None:
        self._layout, self._entries = data.layout, entries
        self._dense = data.layout.columns + data.layout.intercept

    @classmethod
    def if_few(cls, data: LocalRows, key: str, groups: int, comm: Comm) -> "UsedColumns | None":
        """None unless the design is wide, and the groups, whose codes are in `key`, leave most of it unused."""
        size = len(data.layout.names)
        dense = data.layout.columns + data.layout.intercept
        if size < _FEWEST_COLUMNS or dense > _LARGEST_SHARE * size:
            return None
        from scipy.sparse import csr_array  # slow to load, and dense fits never need it

        def own() -> "csr_array":
            found = csr_array((groups, size - dense), dtype=bool)
            for block in data.blocks():
                assert block.sparse is not None
                rows, columns = block.sparse.convert(on_host).matrix().nonzero()
                found += csr_array((np.ones(len(rows), bool), (block.keys[key][rows], columns)), found.shape)
            return found

        entries = comm.share(own, "the groups' columns")
        return cls(data, entries) if dense + entries.nnz / groups <= _LARGEST_SHARE * size else None

    def of(self, member: int) -> np.ndarray:
        """A mask of the layout's names. It is never empty, as a fit needs a column."""
        start, stop = self._entries.indptr[member : member + 2]
        kept = np.zeros(len(self._layout.names), bool)
        kept[self._layout.position[: max(self._dense, 1)]] = True
        kept[self._layout.position[self._dense + self._entries.indices[start:stop]]] = True
        return kept


def narrowed(data: LocalRows, kept: np.ndarray) -> LocalRows:
    """The same rows with the columns in a mask, which holds all the dense ones."""
    layout = data.layout
    of_sparse = kept[layout.position[layout.columns + layout.intercept :]]

    def narrower(block: Block) -> Block:
        assert block.sparse is not None
        return replace(block, sparse=block.sparse.convert(on_host).with_columns(of_sparse, None))

    return replace(data, parts=list(map(narrower, data.blocks())), layout=layout.with_columns(kept), design=None)


def widened(done: Executed, places: np.ndarray) -> Fit:
    """The fit of `done.data`'s whole design, from the result on the columns at these places."""
    fit, layout = done.result, done.data.layout
    inner, size = fit._inner, len(layout.names)

    def spread(values: np.ndarray, elsewhere: float) -> np.ndarray:
        whole = np.full((size, *values.shape[1:]), elsewhere, values.dtype)
        whole[places] = values
        return whole

    def in_factors(matrix: Symmetric) -> Symmetric:
        """A root of few columns spares a square of the whole size. The meat beside a root must be free of units."""
        if matrix.root is not None:
            return matrix._replace(root=spread(matrix.root, 0.0))
        assert matrix.meat is not None
        units = np.sqrt(np.where(matrix.meat.diagonal() > 0, matrix.meat.diagonal(), 1.0))
        return Symmetric(spread(np.diag(units), 0.0), matrix.meat / units / units[:, None])

    own = inner.require_covariance()
    covariance = Covariance(in_factors(own.centred), own.gain, spread(own.shift, 0.0), spread(own.known, False))
    # Each unused column has its own multiplier, so that two cannot cancel.
    mix = _NOTHING_BUT_ZERO * np.random.default_rng(0).uniform(1, 2, size)
    dependence = inner.dependence or done.record.dependence
    mix[places] = dependence.mix if dependence else 0.0
    inner = replace(
        inner,
        layout=layout,
        covariance=covariance,
        inverse_gram=inner.inverse_gram and in_factors(inner.inverse_gram),
        dependence=Dependence(mix) if len(places) < size else dependence,
    )
    return done.completed(replace(fit, names=layout.names, params=spread(fit.params, np.nan), _inner=inner))
