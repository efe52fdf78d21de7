"""The fitted rows, for a method that works on them again over the fit's devices and ranks."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

from gpuirls.design.dataset.resident import as_given, with_defaults_of
from gpuirls.design.key_terms import KeyReader, KeyTerm, is_key
from gpuirls.design.loading.inputs import OPTION_NAMES, Vector
from gpuirls.errors import DataError
from gpuirls.options import REFIT_NAMES, Common, PerRow
from gpuirls.results.query import Query, input_for
from gpuirls.results.values import FitValues, Refitter, Rerun


def refitter_of(fit: FitValues, method: str) -> Refitter:
    if fit._inner.refitter is None:
        raise DataError(f"{method} is not offered for a fit of {fit.model}.")
    return fit._inner.refitter


def with_placement(fit: FitValues, query: Query) -> tuple[Query, Common]:
    """Takes the options that say where to run out of the query. The fit's own are the defaults."""
    keywords = {name: value for name, value in query.keywords.items() if name not in REFIT_NAMES}
    given = cast(Common, {name: value for name, value in query.keywords.items() if name in REFIT_NAMES})
    options: Mapping[str, Any] = fit._inner.options | with_defaults_of(query.data, given)
    return query._replace(keywords=keywords), cast(Common, options)


def rerun_of(fit: FitValues, query: Query, groups: PerRow = None) -> Rerun:
    """Its clusters are `groups`. The fit's own are read too where they can be, since their gaps dropped rows."""
    inner, (query, options) = fit._inner, with_placement(fit, query)
    absorbed = tuple(factor.term for factor in inner.effects.factors) if inner.effects else ()
    needed = {key for term in absorbed for key in term.columns}
    keys = [name for name in inner.vectors if is_key(name)]
    at_hand = [key for key in keys if key in needed or inner.vectors[key] or query.data is None]
    source = input_for(fit, query, (*OPTION_NAMES, *at_hand))

    reader = KeyReader(as_given(source.data))
    reader.sources = {key: source.vectors.get(key, Vector("groups", None)) for key in keys}
    clusters: tuple[KeyTerm, ...] = reader.terms("groups", groups)
    if len(clusters) > 1:
        raise DataError("A bootstrap draws one way of clustering. Give one column, array or interaction as groups=.")

    # The formula gives its own response and offset.
    vectors = {name: vector for name, vector in source.vectors.items() if name in inner.vectors}
    vectors |= {key: Vector(*vector) for key, vector in reader.sources.items() if key not in keys}
    reading = replace(
        source.reading, na_values=source.reading.na_values or (inner.design.na_values if inner.design else ())
    )
    trusted = inner.design is None or inner.design.trusted
    source = replace(
        source, vectors=vectors, absorbed=absorbed, clusters=clusters, by=(), reading=reading, trusted=trusted
    )
    return Rerun(source, options)
