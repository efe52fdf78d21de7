"""Wald's test of a fit: from the names or matrix that the user gave to the hypothesis R b = r."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from gpuirls.design.second_predictor import PREFIX
from gpuirls.errors import DataError, RankWarning, suggestion, warn
from gpuirls.inference.covariance import within_memory
from gpuirls.inference.significance import Hypothesis, TestResult, wald
from gpuirls.results.values import FitValues

_WORKING_COPIES = 4  # of the hypothesis' matrix, which the test holds at once


def wald_test(fit: FitValues, given: str | Sequence[str] | ArrayLike, value: ArrayLike) -> TestResult:
    covariance = fit._inner.require_covariance()
    chosen = _named(fit, given)
    rows = len(np.atleast_2d(given) if chosen is None else chosen)
    what = f"A Wald test of {rows:,} restrictions on {len(fit.names):,} coefficients"
    with within_memory(_WORKING_COPIES * rows * len(fit.names), what, "Test fewer at once, or use drop1 or lr_test."):
        combinations = np.atleast_2d(np.asarray(given, float)) if chosen is None else _selecting(fit, chosen)
        hypothesis = _hypothesis(fit, combinations, value)
        restrictions = hypothesis.independent_restrictions()
        result = wald(hypothesis, fit.params, covariance, fit._reference)
    if result.df < restrictions:
        clustered = fit.model == "gee" or fit.settings.get("cov") == "cluster"
        cause = ": there are too few clusters" if clustered else ""
        text = (
            f"The covariance of these {restrictions} restrictions has rank {result.df}{cause}. The statistic tests "
            f"only {result.df} combinations of them, and says nothing reliable about all. Test fewer at once."
        )
        warn(RankWarning(text))
    return result


def _named(fit: FitValues, given: str | Sequence[str] | ArrayLike) -> list[int] | None:
    """The places of the coefficients that are named, or are in a term that is. None for a matrix."""
    entries = np.atleast_1d(given)
    if entries.dtype.kind in "UO" and all(isinstance(entry, str) for entry in entries):
        return list(dict.fromkeys(index for name in entries.tolist() for index in _coefficients(fit, name)))
    return None


def _hypothesis(fit: FitValues, combinations: np.ndarray, value: ArrayLike) -> Hypothesis:
    if combinations.shape[1] != len(fit.names) or np.size(value) not in (1, len(combinations)):
        raise DataError(f"The hypothesis needs {len(fit.names)} columns, and one value or one for each of its rows.")
    involved = combinations.any(axis=0)
    has_vanished = fit._has_vanished_error
    if involved.any() and has_vanished[involved].all():
        raise DataError("The clustered errors of these coefficients are only rounding, so they cannot be tested.")
    if not involved.any() or not (np.isfinite(fit.bse) | has_vanished)[involved].all():
        raise DataError("The hypothesis involves coefficients that were not estimated.")
    return Hypothesis(combinations, np.broadcast_to(np.ravel(value).astype(float), len(combinations)))


def _selecting(fit: FitValues, chosen: list[int]) -> np.ndarray:
    """A row of the identity for each chosen coefficient."""
    matrix = np.zeros((len(chosen), len(fit.names)))
    matrix[range(len(chosen)), chosen] = 1.0
    return matrix


def _coefficients(fit: FitValues, name: str) -> list[int]:
    return [place for place in places_of(fit, name) if np.isfinite(fit.params[place])]


def places_of(fit: FitValues, name: str) -> list[int]:
    """Of a coefficient, or of all a term's."""
    design = fit._inner.design
    wanted = set(design.term_columns(name)) if design and name not in fit.names else {name}
    if fit._is_inflated and name not in fit.names and name.startswith(PREFIX) and design:
        wanted = {PREFIX + column for column in design.term_columns(name.removeprefix(PREFIX))}
    if wanted.isdisjoint(fit.names):
        terms = [product.term for product in design.products] if design else []
        raise DataError(f"There is no coefficient or term {name!r}.{suggestion(name, [*fit.names, *terms])}")
    return [place for place, own in enumerate(fit.names) if own in wanted]
