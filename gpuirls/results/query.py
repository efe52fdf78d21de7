"""The rows that a method of a fit was asked about: the fitted ones or new ones, with the vectors that go with them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

from gpuirls.design.dataset.resident import as_given
from gpuirls.design.key_terms import KeyReader, is_key
from gpuirls.design.loading.inputs import OPTION_NAMES, Input, Vector
from gpuirls.design.loading.matrices import side_by_side
from gpuirls.design.local_rows import Response
from gpuirls.design.second_predictor import AN_ARRAY
from gpuirls.errors import DataError, listing
from gpuirls.options import PerRow, Reading, TableLike
from gpuirls.results.values import FitValues

Keywords: TypeAlias = Mapping[str, Any]  # a method's other arguments: vectors such as `offset`, and reading options


class Query(NamedTuple):
    """The rows that the user asked about."""

    data: TableLike  # None for the data that was fitted
    keywords: Keywords
    y: PerRow = None
    unseen_is_missing: bool = False  # a row with a level that the fit has not seen is then a gap, and no error

    @property
    def has_new_input(self) -> bool:
        return any(value is not None for value in (self.data, self.y, *self.keywords.values()))


def input_for(fit: FitValues, query: Query, fields: tuple[str, ...]) -> Input:
    inner = fit._inner
    query = _with_inflation_beside(fit, query) if fit.settings.get("inflation") == AN_ARRAY else query
    reading, passed = _parse_keywords(fit, query, fields)
    if inner.layout is None:
        raise DataError(f"A fit of {fit.model} has no linear predictor, so it has no values by row.")
    is_binomial = inner.family is not None and inner.family.name == "binomial"
    response = Response.BINARY if is_binomial else Response.NUMBER

    if query.data is not None:
        vectors = _vectors(fit, fields, passed)
        # A design with a second predictor has an intercept, whether or not the first does.
        intercept = 0 in inner.predictor_columns.first if inner.predictor_columns else inner.layout.intercept
        return Input(fit.formula, query.data, vectors, response, intercept, "drop", reading)

    if inner.source is None:
        raise DataError("This fit does not hold its data, as it was loaded or unpickled. Pass the data.")
    fitted = {field: vector.value for field, vector in inner.source.vectors.items()}
    # A vector that the user has just replaced is not one that has changed behind the fit's back.
    replaced = {_option(field) for field in passed}
    stamps = {name: stamp for name, stamp in inner.source.stamps.items() if name not in replaced}
    return replace(inner.source, vectors=_vectors(fit, fields, fitted | passed), response=response, stamps=stamps)


def _with_inflation_beside(fit: FitValues, query: Query) -> Query:
    keywords = dict(query.keywords)
    if ((second := keywords.pop("inflation", None)) is None) != (query.data is None):
        raise DataError("The fit was given inflation as an array, so other rows need both X and inflation=.")
    return query if second is None else query._replace(data=side_by_side(query.data, second), keywords=keywords)


def _option(field: str) -> str:
    return "absorb" if is_key(field) else OPTION_NAMES[field]


def _absorbed_keys(fit: FitValues, data: TableLike, absorb: PerRow) -> dict[str, PerRow]:
    """`absorb` has the form that the fit's had."""
    assert fit._inner.effects is not None
    reader = KeyReader(as_given(data))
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
