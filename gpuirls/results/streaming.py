"""Reading the rows that a method of a fit was asked about, a chunk at a time, and computing a value for each."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.design.block import Block
from gpuirls.design.inputs import OPTION_NAMES, Input, Vector
from gpuirls.design.key_terms import KeyReader, is_key
from gpuirls.design.layout import Layout
from gpuirls.design.local_rows import Response
from gpuirls.design.matrices import as_block, as_labels, column_names, numbered_names, width_of
from gpuirls.design.sparse import Sparse
from gpuirls.errors import DataError, RankWarning, Warn, listing, warn_once
from gpuirls.options import PerRow, Reading, TableLike
from gpuirls.results.rows import Rows
from gpuirls.results.values import FitValues
from gpuirls.sources.stamps import warn_of_changes

if TYPE_CHECKING:
    from gpuirls.design.keys import KeyCoder

Keywords: TypeAlias = Mapping[str, Any]  # a method's other arguments: vectors such as `offset`, and reading options
Compute: TypeAlias = Callable[[Rows], np.ndarray]
Chunks: TypeAlias = Iterator[tuple[Block | None, np.ndarray]]  # the complete rows, if any, and a mask of which they are

_PIECE_BYTES = 2**26  # of a matrix as dense float64: it bounds the copy that a sparse or GPU matrix needs


class Query(NamedTuple):
    """The rows that the user asked about."""

    data: TableLike  # None for the data that was fitted
    keywords: Keywords
    y: PerRow = None

    @property
    def has_new_input(self) -> bool:
        return any(value is not None for value in (self.data, self.y, *self.keywords.values()))


def stream(
    fit: FitValues, query: Query, fields: tuple[str, ...], compute: Compute, shape: tuple[int, ...] = ()
) -> Iterator[np.ndarray]:
    """`compute` on each chunk, with NaN for incomplete rows.

    `fields` are the block's vectors that it reads, and `shape` is that of one row's result.
    """
    effects = fit._inner.effects
    source = _input_for(fit, query, (*fields, *(effects.labels if effects else ())))
    warn = warn_once()
    if query.has_new_input:
        source.warn_of_other_orders(warn)

    yield np.empty((0, *shape))  # so that data without rows still gives something to concatenate
    not_estimable = 0
    for block, complete in _chunks(fit, source, query.data is not None, warn):
        values = np.full((len(complete), *shape), np.nan)
        if block:
            with np.errstate(all="ignore"):
                rows = Rows(fit, block, refuses_unseen=query.data is not None)
                values[complete] = compute(rows)
                not_estimable += rows.count_not_estimable()
        yield values

    if not_estimable and effects:
        text = (
            f"{not_estimable:,} of these rows are not estimable: they pair levels that the fitted rows do not connect. "
            "Their values depend on how the effects are normalized."
        )
        warn(RankWarning(text))
    elif not_estimable:
        text = (
            f"{not_estimable:,} of these rows are not estimable: they break a dependence among the columns that held "
            "in the fitted data. Their values depend on which aliased column was left out."
        )
        warn(RankWarning(text))
    elif query.data is not None and effects and np.isnan(fit.params).any():
        warn(
            RankWarning("This fit has aliased slopes. Its values hold only for rows in which those are aliased alike.")
        )
    elif query.data is not None and fit._inner.dependence is None and np.isnan(fit.params).any():
        text = "This fit has aliased columns, and was saved without what shows whether new rows are estimable."
        warn(RankWarning(text))


def _input_for(fit: FitValues, query: Query, fields: tuple[str, ...]) -> Input:
    inner = fit._inner
    reading, passed = _parse_keywords(fit, query, fields)
    if inner.layout is None:
        raise DataError(f"A fit of {fit.model} has no linear predictor, so it has no values by row.")
    is_binomial = inner.family is not None and inner.family.name == "binomial"
    response = Response.BINARY if is_binomial else Response.NUMBER

    if query.data is not None:
        vectors = _vectors(fit, fields, passed)
        return Input(fit.formula, query.data, vectors, response, inner.layout.intercept, "drop", reading)

    if inner.source is None:
        raise DataError("This fit does not hold its data, as it was loaded or unpickled. Pass the data.")
    fitted = {field: vector.value for field, vector in inner.source.vectors.items()}
    # A vector that the user has just replaced is not one that has changed behind the fit's back.
    replaced = {_option(field) for field in passed}
    stamps = {name: stamp for name, stamp in inner.source.stamps.items() if name not in replaced}
    return replace(inner.source, vectors=_vectors(fit, fields, fitted | passed), response=response, stamps=stamps)


def _option(field: str) -> str:
    return "absorb" if is_key(field) else OPTION_NAMES[field]


def _absorbed_keys(fit: FitValues, data: TableLike, absorb: PerRow) -> dict[str, PerRow]:
    """`absorb` has the form that the fit's had."""
    assert fit._inner.effects is not None
    reader = KeyReader(data)
    given, fitted = reader.terms("absorb", absorb), [factor.term for factor in fit._inner.effects.factors]
    if [len(term.columns) for term in given] != [len(term.columns) for term in fitted]:
        raise DataError(f"absorb= needs the fit's factors, in its order: {listing(term.name for term in fitted)}.")
    pairs = (zip(own.columns, other.columns, strict=True) for own, other in zip(fitted, given, strict=True))
    return {key: reader.sources[source][1] for columns in pairs for key, source in columns}


def _parse_keywords(fit: FitValues, query: Query, fields: tuple[str, ...]) -> tuple[Reading, dict[str, PerRow]]:
    """The reading options, and the vectors that the user has passed, by field."""
    keywords = dict(query.keywords)
    reading = Reading.take(keywords)
    vectors = {field: keywords.pop(OPTION_NAMES[field], None) for field in fields if not is_key(field)}
    vectors["y"] = query.y
    if fit._inner.effects and (absorb := keywords.pop("absorb", None)) is not None:
        vectors |= _absorbed_keys(fit, query.data, absorb)
    for name, value in keywords.items():
        if value is not None:
            raise TypeError(f"There is no option {name!r} here.")
    return reading, {field: value for field, value in vectors.items() if value is not None}


def _vectors(fit: FitValues, fields: tuple[str, ...], at_hand: dict[str, PerRow]) -> dict[str, Vector]:
    """Each field that the fit had: the value `at_hand`, or else the column that the fit took it from."""
    inner = fit._inner
    values = inner.design.vectors | at_hand if inner.design else at_hand
    for field in fields:
        if field in inner.vectors and field not in values:
            raise DataError(f"The fit was given {_option(field)} as an array, so these rows need it too.")
    keys = [field for field in fields if is_key(field)]
    labels = {key: f"absorb[{place}]" for place, key in enumerate(keys)} if len(keys) > 1 else {}
    return {
        field: Vector(labels.get(field) or _option(field), value) for field, value in values.items() if field in fields
    }


def _key_coders(fit: FitValues, source: Input, is_new: bool) -> "dict[str, KeyCoder]":
    """The fitted data may have levels whose rows were all incomplete, which are no error."""
    if not fit._inner.effects:
        return {}
    from gpuirls.design.keys import KeyCoder  # it loads pandas, which a fit from arrays never needs

    return {
        key: KeyCoder(source.texts()[key] or source.vectors[key].option, labels, refuses_unseen=is_new)
        for key, labels in fit._inner.effects.labels.items()
    }


def _chunks(fit: FitValues, source: Input, is_new: bool, warn: Warn) -> Chunks:
    inner, coders = fit._inner, _key_coders(fit, source, is_new)
    if inner.design:
        from gpuirls.design.new_rows import encode_table  # it loads pandas, which a fit from arrays never needs

        return encode_table(inner.design, source, coders, warn)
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
        if not missing:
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
