"""The analysis of deviance: each term's test, as terms are added in turn or as each is dropped alone."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuirls.errors import ConvergenceWarning, choice, listing, warn
from gpuirls.inference.significance import Reference
from gpuirls.results.query import Query
from gpuirls.results.reruns import refitter_of, rerun_of
from gpuirls.results.values import FitValues, Submodel

if TYPE_CHECKING:
    import pandas as pd

# Between the two dispersions. At this ratio, a test of ten columns at 5% rejects pure noise about 15% of the time.
_DOUBTFUL_RATIO = 1.25


class Term(NamedTuple):
    name: str
    factors: frozenset[str]
    columns: np.ndarray  # a mask of the layout's names


def _terms(fit: FitValues) -> list[Term]:
    """A matrix has one for each column."""
    layout, design = fit._inner.layout, fit._inner.design
    if layout is None:  # such a fit is refused by name, when its refits are asked for
        return []
    if design is None:
        columns = zip(layout.names, np.eye(len(layout.names), dtype=bool), strict=True)
        return [Term(name, frozenset([name]), mask) for name, mask in columns][layout.intercept :]
    terms: dict[str, Term] = {}
    for product, places in design.placed_products():
        term = terms.setdefault(product.term, Term(product.term, frozenset(), np.zeros(len(layout.names), bool)))
        term.columns[places] = True
        terms[term.name] = term._replace(factors=term.factors | {coding.text for coding in product.codings})
    return list(terms.values())


def _submodels(fit: FitValues, query: Query, without: Sequence[Sequence[Term]], method: str) -> list[Submodel]:
    refitter = refitter_of(fit, method)
    assert fit._inner.layout is not None
    nothing = np.zeros(len(fit._inner.layout.names), bool)
    kept = [~np.logical_or.reduce([nothing, *(term.columns for term in terms)]) for terms in without]
    submodels = refitter.submodels(fit, rerun_of(fit, query), kept, method)
    if (cov := fit.settings.get("cov", "model")) != "model":
        warn(UserWarning(f"{method} compares deviances, which take no account of cov={cov!r}. wald_test does."))
    if doubtful := [terms for terms, own in zip(without, submodels, strict=True) if not own.converged]:
        names = listing(f"without {terms[0].name}" if terms else "with every term" for terms in doubtful)
        warn(ConvergenceWarning(f"These fits in {method} have not converged: {names}."))
    return submodels


def anova(fit: FitValues, query: Query) -> "pd.DataFrame":
    """As in R's anova.glm, F is measured against Pearson's dispersion."""
    terms = _terms(fit)
    growing = _submodels(fit, query, [terms[count:] for count in range(len(terms) + 1)], "anova")
    return _table(fit, terms, growing[:-1], growing[1:], growing[1:], fit.scale)


def drop1(fit: FitValues, query: Query, dispersion: str | None = None) -> "pd.DataFrame":
    """A term stays while an interaction holds it. By default F is measured against the mean deviance, as in R."""
    if dispersion is not None:
        choice("dispersion", dispersion, ("deviance", "pearson"))
    terms = _terms(fit)
    terms = [term for term in terms if not any(term.factors < other.factors for other in terms)]
    full, *smaller = _submodels(fit, query, [[], *([term] for term in terms)], "drop1")
    mean_deviance = full.deviance / fit.df_resid if fit.df_resid > 0 else np.nan
    if dispersion is None and fit._inner.student:
        _warn_of_unlike_dispersions(mean_deviance, fit.scale)
    scale = fit.scale if dispersion == "pearson" else mean_deviance
    return _table(fit, terms, smaller, [full] * len(terms), smaller, scale)


def _warn_of_unlike_dispersions(mean_deviance: float, pearson: float) -> None:
    """The mean deviance is no estimate of the dispersion for rare counts, zeros and ones, or very skewed amounts."""
    smaller, larger = sorted([mean_deviance, pearson])
    if larger > _DOUBTFUL_RATIO * smaller > 0:
        text = (
            f"As in R, drop1 divides by the mean deviance, which is {mean_deviance:.3g} here, while Pearson's dispersion "
            f"is {pearson:.3g}. So its p-values are likely to be too {'small' if mean_deviance < pearson else 'large'}. "
            "Use dispersion='pearson' (--report drop1-pearson), or dispersion='deviance' to keep R's test."
        )
        warn(UserWarning(text))


def _table(
    fit: FitValues,
    terms: list[Term],
    smaller: list[Submodel],
    larger: list[Submodel],
    shown: list[Submodel],
    scale: float,
) -> "pd.DataFrame":
    import pandas as pd  # slow to import, and a fit from arrays has no other need of it

    reference = Reference(fit._inner.student, fit.df_resid)
    rows = []
    for less, more, own in zip(smaller, larger, shown, strict=True):
        df, fall = more.rank - less.rank, max(less.deviance - more.deviance, 0.0)
        with np.errstate(all="ignore"):
            chi_squared = np.nan if df <= 0 else np.float64(fall) / (scale if reference.student else 1.0)
            statistic = np.divide(chi_squared, df) if reference.student else chi_squared
        rows.append((df, own.deviance, statistic, reference.joint_pvalue(chi_squared, df)))
    index = pd.Index([term.name for term in terms], name="term")
    return pd.DataFrame(rows, index, ["df", "deviance", "statistic", "pvalue"])
