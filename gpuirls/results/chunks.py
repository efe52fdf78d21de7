"""Reading rows a chunk at a time, coded as a fit coded its own."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.design.block import Block
from gpuirls.design.dataset.resident import as_given
from gpuirls.design.layout import Layout
from gpuirls.design.loading.inputs import Input
from gpuirls.design.loading.matrices import as_block, as_labels, column_names, numbered_names, width_of
from gpuirls.design.sparse import Sparse
from gpuirls.errors import DataError, Warn
from gpuirls.options import TableLike
from gpuirls.ranks import Comm
from gpuirls.results.values import FitValues
from gpuirls.sources.stamps import warn_of_changes

if TYPE_CHECKING:
    from gpuirls.design.keys.codes import KeyCoder

Chunks: TypeAlias = Iterator[tuple[Block | None, np.ndarray]]  # the complete rows, if any, and a mask of which they are

_PIECE_BYTES = 2**26  # of a matrix as dense float64: it bounds the copy that a sparse or GPU matrix needs


def key_coders(fit: FitValues, source: Input, refuses_unseen: bool) -> "dict[str, KeyCoder]":
    """The fitted data may have levels whose rows were all incomplete, which are no error."""
    if not fit._inner.effects:
        return {}
    from gpuirls.design.keys.codes import KeyCoder  # it loads pandas, which a fit from arrays never needs

    return {
        key: KeyCoder(source.texts()[key] or source.vectors[key].option, labels, refuses_unseen)
        for key, labels in fit._inner.effects.labels.items()
    }


def chunks(fit: FitValues, source: Input, is_new: bool, warn: Warn, unseen_is_missing: bool = False) -> Chunks:
    inner, coders = fit._inner, key_coders(fit, source, refuses_unseen=is_new and not unseen_is_missing)
    if inner.design:
        from gpuirls.design.loading.new_rows import NewRows  # it loads pandas, which a fit from arrays never needs

        table = NewRows(inner.design, source, coders, warn, Comm())
        table.warn_if_unordered()
        read = table.chunks(unseen_is_missing)
        return ((table.block(values) if values.rows else None, keep) for _, values, keep in read)
    assert inner.layout is not None
    return _matrix_chunks(inner.layout, source, coders, warn)


def _matrix_chunks(layout: Layout, source: Input, coders: "dict[str, KeyCoder]", warn: Warn) -> Chunks:
    names = layout.names[1:] if layout.intercept else layout.names
    numbers = {name: vector for name, vector in source.vectors.items() if name not in coders}
    block, stamps = as_block(_fitted_columns(source.data, names), numbers, source.response)
    keys = {key: coder(as_labels(source.vectors[key], block.rows), block.origin) for key, coder in coders.items()}
    block = replace(block, keys=keys)
    warn_of_changes(source.stamps, stamps, warn)
    width = width_of(block)
    if width != len(names):
        raise DataError(f"X has {width} columns, but the fit has {len(names)}.")
    dense_bytes = block.rows * width * np.dtype(float).itemsize
    for rows in block.cuts(1 + dense_bytes // _PIECE_BYTES):
        piece = _stored_as_fitted(block.take(rows).convert(on_host), layout)
        yield piece, np.ones(piece.rows, bool)


def _fitted_columns(data: TableLike, names: tuple[str, ...]) -> TableLike:
    """By name where both the fit and the data have names, and otherwise by position."""
    available = set(column_names(data) or ())
    if available:
        missing = [name for name in names if name not in available]
        if column_names(data) == names:
            return data
        if not missing:
            data = as_given(data)
            return data.select(list(names)) if hasattr(data, "select") else data[list(names)]
        if names != numbered_names(len(names)):
            raise DataError(f"There is no column {missing[0]!r}.")
    if isinstance(data, str) or (isinstance(data, list) and all(isinstance(item, str) for item in data)):
        raise DataError("This fit was made from a matrix, so it predicts from a matrix, not from files.")
    return data


def _stored_as_fitted(block: Block, layout: Layout) -> Block:
    """Dense if the fitted matrix was dense, and sparse if it was sparse, since the layout depends on that."""
    if block.sparse and layout.columns:
        return replace(block, x=block.sparse.matrix().toarray(), sparse=None)
    if not block.sparse and layout.columns < block.x.shape[1]:
        import scipy.sparse  # slow to import, and few fits need it

        return replace(block, x=block.x[:, :0], sparse=Sparse.from_scipy(scipy.sparse.csr_array(block.x)))
    return block
