"""The random-clumped multinomial (Morel and Nagaraj): each respondent follows the cluster's leader with chance rho."""

import re
from dataclasses import replace
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from gpuirls.design.layout import Layout
from gpuirls.design.loading.matrices import as_block
from gpuirls.design.local_rows import Response
from gpuirls.errors import DataError, warn, whole
from gpuirls.fitting.model import Model
from gpuirls.fitting.report import refuse
from gpuirls.fitting.run import run
from gpuirls.models.rcm.counts import Counts, CountTable
from gpuirls.models.rcm.estimate import fit_counts
from gpuirls.option_docs import with_common_options
from gpuirls.options import Common, TableLike
from gpuirls.results.fit import Fit
from gpuirls.results.values import Inner
from gpuirls.sources.pairing import warn_of_other_orders
from gpuirls.workers import over_dask

_SUM_TOLERANCE = 1e-8  # for probabilities that the user has worked out


@with_common_options(without=["offset", "formula"])
@over_dask()
def rcm(counts: TableLike, x: TableLike = None, **options: Unpack[Common]) -> Fit:
    """Fit the random-clumped multinomial, a model of counts that are overdispersed within clusters.

    Each cluster draws a leader's category from pi. Each of its respondents follows with chance rho, or else draws for
    itself.

    Parameters
    ----------
    counts : matrix or str
        A row for each cluster and a column for each category. Or a formula that has those columns on its left and the
        covariates on its right, such as "a + b + c ~ visits".
    x : matrix, table or paths, optional
        The covariates in which logit(rho) is linear or, after a formula, the data. Without any, rho is constant.

    Returns
    -------
    Fit
        Its `params` are the probabilities, and then rho or the intercept and slopes of its logit. With covariates,
        `predict` gives rho. An estimate of 0 or 1 gets a warning and no standard error.

    Examples
    --------
    >>> import gpuirls
    >>> counts = [[8, 1, 1], [1, 7, 2], [2, 2, 6], [3, 3, 4], [0, 2, 8], [6, 2, 2]]
    >>> fit = gpuirls.rcm(counts)
    >>> fit.names
    ('pi[x1]', 'pi[x2]', 'pi[x3]', 'rho')
    >>> fit.params.round(2)
    array([0.3 , 0.33, 0.37, 0.46])
    """
    formula = counts if isinstance(counts, str) else None
    loading = options.copy()
    loading["intercept"] = True
    if formula is None:
        columns, table = counts, CountTable(count_terms=None, x=x)
    else:  # the loader takes one response at most, so the counts are loaded as the first columns
        count_terms, right_side = _split_formula(formula)
        columns, table = f"~ {' + '.join(count_terms)} + {right_side}", CountTable(count_terms, x=None)
        loading["data"] = options.get("data", x)

    def describe() -> Model:
        refuse(options, "rcm", "offset", "formula")
        if not options.get("intercept", True) or (formula is not None and "~" not in formula):
            raise DataError(
                "rcm takes counts, or a formula such as 'a + b + c ~ 1'. logit(rho) always has an intercept."
            )
        return Model(
            "rcm",
            {},
            lambda engine: fit_counts(engine, table.counts),
            response=Response.NONE,
            arrange=table.arrange,
            standardize=False,
        )

    fit = run(describe, columns, None, loading)
    warn_of_other_orders({"counts": columns, "x": table.x}, warn)
    return replace(fit, formula=formula, _inner=_for_prediction(fit._inner, table.counts, table.x))


def _split_formula(formula: str) -> tuple[list[str], str]:
    """The terms of "a + b ~ x" or of R's "cbind(a, b) ~ x" that are counts, and the right side."""
    left, _, right = formula.partition("~")
    left = re.sub(r"^\s*cbind\((.*)\)\s*$", r"\1", left)
    return [term.strip() for term in re.split(r"[+,]", left)], right.strip() or "1"


def _for_prediction(inner: Inner, counts: Counts, x: TableLike) -> Inner:
    """A fit predicts rho, so its columns are the covariates alone."""
    inner = replace(inner, observations=counts.observations, dependence=counts.covariates.dependence())
    if not counts.covariates.names:
        return replace(inner, layout=None, design=None, source=None)
    if inner.design:
        design = replace(inner.design, products=inner.design.products[len(counts.categories) :])
        return replace(inner, layout=design.layout, design=design)
    assert inner.source is not None
    _, stamps = as_block(x, {}, Response.NONE)
    layout = Layout.plain(counts.covariates.names, intercept=True)
    return replace(inner, layout=layout, source=replace(inner.source, data=x, stamps=stamps))


def rcm_sample(
    pi: ArrayLike, rho: ArrayLike, m: ArrayLike, n: int, seed: int | np.random.Generator | None = None
) -> np.ndarray:
    """Draw clusters of counts from the random-clumped multinomial.

    Parameters
    ----------
    pi : array
        The categories' probabilities, which sum to one.
    rho : float or array
        The chance that a respondent follows the leader: one value, or one for each cluster.
    m : int or array
        The respondents in a cluster: one value, or one for each cluster.
    n : int
        The number of clusters.
    seed : int or numpy.random.Generator, optional
        For draws that can be repeated.

    Returns
    -------
    ndarray
        Whole numbers, with a row for each cluster and a column for each category.

    Examples
    --------
    >>> import gpuirls
    >>> counts = gpuirls.rcm_sample([0.2, 0.3, 0.5], rho=0.4, m=20, n=4, seed=0)
    >>> counts.shape, counts.sum(axis=1).tolist()
    ((4, 3), [20, 20, 20, 20])
    """
    pi, rho, sizes, n = np.asarray(pi, float), np.asarray(rho, float), np.asarray(m), whole("n", n, 0)
    if pi.ndim != 1 or not (pi >= 0).all() or not abs(pi.sum() - 1) < _SUM_TOLERANCE:
        raise DataError("pi must be probabilities that sum to 1.")
    if rho.shape not in ((), (n,)) or not ((rho >= 0) & (rho <= 1)).all():
        raise DataError("rho must lie between 0 and 1: one value, or one for each cluster.")
    if sizes.shape not in ((), (n,)) or not ((sizes >= 0) & (sizes % 1 == 0)).all():
        raise DataError("m must be whole and not negative: one value, or one for each cluster.")

    rng = np.random.default_rng(seed)
    shares, sizes = pi / pi.sum(), sizes.astype(np.int64)
    followers = rng.binomial(sizes, rho, n)
    counts = rng.multinomial(sizes - followers, shares)
    leaders = rng.choice(len(shares), n, p=shares)
    counts[np.arange(n), leaders] += followers
    return counts
