"""A fit's rows in memory, as the table's own columns before the formula has transformed them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpuirls.design.formulas.coding import Design
from gpuirls.design.formulas.expressions import Expression
from gpuirls.design.formulas.surv import Surv
from gpuirls.design.loading.inputs import Input, Vector
from gpuirls.design.loading.new_rows import NewRows
from gpuirls.design.loading.table import Table
from gpuirls.errors import DataError, warn_once
from gpuirls.ranks import Comm
from gpuirls.results.chunks import key_coders
from gpuirls.results.query import Query, input_for
from gpuirls.results.values import FitValues

_WEIGHTS = ("weights", "freq")


class ModelFrame(NamedTuple):
    rows: pd.DataFrame  # the complete ones that have weight, with only the columns that the fit uses
    predictors: list[str]  # the columns that the terms use
    needed: list[str]  # those that a prediction reads: the predictors, the offset's and the absorbed factors
    levels: dict[str, list]  # of each column that is a factor as it stands, with the base first
    offset_column: str | None  # it holds an offset that was given as an array


def _source(fit: FitValues, design: Design, query: Query, needed_fields: tuple[str, ...]) -> Input:
    """Beside what a prediction needs, it has each other vector that is at hand, since its gaps dropped rows."""
    source = input_for(fit, query, needed_fields)
    others = {field: Vector(field, text) for field, text in design.vectors.items()}
    if query.data is None:
        assert fit._inner.source is not None
        others |= fit._inner.source.vectors
    else:
        at_hand = set(Table(source, design.columns, Comm(), warn_once()).names)
        others = {
            field: vector
            for field, vector in others.items()
            if at_hand.issuperset(Expression.parse(vector.value, design.columns, design.variables).columns)
        }
    surv = Surv.parse(fit.formula.partition("~")[0].strip()) if fit.formula and fit.model == "aft" else None
    if surv and surv.open_ended:  # a missing bound dropped no row
        others = {field: vector for field, vector in others.items() if field not in ("y", "extra")}
    return replace(source, vectors=others | source.vectors)


def _columns_of(table: NewRows, texts: set[str]) -> list[str]:
    return list(dict.fromkeys(name for own in table.expressions if own.text in texts for name in own.columns))


def _levels(table: NewRows) -> dict[str, list]:
    columns = {own.text: own.key_column or own.text for own in table.expressions}
    found: dict[str, list] = {}
    for coding in (own for product in table.design.products for own in product.codings if own.levels):
        if columns[coding.text] not in found or coding.base:
            levels = list(coding.levels or ())
            found[columns[coding.text]] = [levels.pop(coding.base or 0), *levels]
    return found


def _complete_rows(table: NewRows) -> pd.DataFrame:
    pieces = []
    for raw, values, keep in table.chunks():
        places = np.flatnonzero(keep)
        if not len(places):
            continue
        weights = [values.columns[table.texts[field]] for field in _WEIGHTS if field in table.texts]
        has_weight = np.all([np.ones(len(places), bool), *(own != 0 for own in weights)], axis=0)
        pieces.append(pd.DataFrame(raw.take(places[has_weight]).complete(refuse=False)[0].columns))
    if not sum(map(len, pieces)):
        raise DataError("There are no complete rows.")
    return pd.concat(pieces, ignore_index=True)


def model_frame(fit: FitValues, design: Design, query: Query) -> ModelFrame:
    keys = tuple(fit._inner.effects.labels) if fit._inner.effects else ()
    if not set(keys) <= set(design.vectors):
        raise DataError("The fit was given absorb as an array. Name its absorbed factors as columns, and fit again.")
    source = _source(fit, design, query, ("offset", *keys))
    table = NewRows(design, source, key_coders(fit, source, refuses_unseen=False), warn_once(), Comm())

    factors = {coding.text for product in design.products for coding in product.codings}
    beside = {table.texts[field] for field in ("offset", *keys) if field in table.texts}
    is_offset_an_array = "offset" in source.vectors and source.texts()["offset"] is None
    return ModelFrame(
        _complete_rows(table),
        predictors=_columns_of(table, factors),
        needed=_columns_of(table, factors | beside),
        levels=_levels(table),
        offset_column=table.texts["offset"] if is_offset_an_array else None,
    )
