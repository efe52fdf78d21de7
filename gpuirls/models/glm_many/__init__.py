"""Many generalized linear models of one design: a fit for each response, or for each group of rows."""

from dataclasses import replace
from typing import Unpack

import numpy as np

from gpuirls.design.key_terms import split_responses
from gpuirls.design.loading.inputs import formula_of
from gpuirls.errors import DataError
from gpuirls.fitting.model import Model
from gpuirls.fitting.report import refuse
from gpuirls.fitting.run import job_of, say
from gpuirls.inference.sandwich import CovarianceType
from gpuirls.models.glm.families import Family
from gpuirls.models.glm.plan import Absorbing, Plan
from gpuirls.models.glm.refitting import REFITTER
from gpuirls.models.glm_many.collecting import collect
from gpuirls.models.glm_many.members import Groups, Responses
from gpuirls.option_docs import with_common_options
from gpuirls.options import Common, PerRow, TableLike
from gpuirls.results.fits import Fits
from gpuirls.workers import over_dask

_REFUSED = ("start", "checkpoint")


@with_common_options(without=_REFUSED)
@over_dask()
def glm_many(
    X: TableLike = None,
    Y: PerRow = None,
    *,
    by: PerRow = None,
    family: str = "gaussian",
    link: str | None = None,
    power: float | None = None,
    theta: float | None = None,
    absorb: PerRow = None,
    cov: str = "model",
    groups: PerRow = None,
    small_sample: bool | None = None,
    **options: Unpack[Common],
) -> Fits:
    """Fit the same generalized linear model to many responses, or to many groups of rows, side by side.

    Each member is the fit that `glm` gives alone on the same columns. One that fails does not stop the others: it is
    marked in `Fits.converged` and `Fits.problems`, and one warning counts them.

    Parameters
    ----------
    X : matrix or str
        The columns, or a formula. Its left side may be a sum of responses, as in "y1 + y2 + y3 ~ x".
    Y : matrix, table or paths
        A column for each response or, after a formula, the data. With `by`, it is the one response, as in `glm`. A gap in
        one response leaves the row out of that fit alone.
    by : array, str or list, optional
        Each row's group. A list gives a fit for each combination. Factors' levels, and the state of splines and the
        like, come from all the rows, so a level that a group lacks is aliased in its fit.
    family, link, power, theta : optional
        As in `glm`, for any family but the multinomial. Each member of a negative binomial gets its own theta.
    absorb : str, array or list, optional
        As in `glm`, and not with `by`.
    cov, groups, small_sample : optional
        As in `glm`. With absorbed effects, or other standard errors than "model", "HC0" and "HC1", the members are fitted
        one by one, on rows that are read once.

    Returns
    -------
    Fits
        A member for each response in order, or for each group in sorted order.

    Examples
    --------
    >>> import gpuirls
    >>> data = {"dose": [1, 2, 3, 4, 5, 6], "cysts": [2, 3, 6, 7, 12, 19], "rashes": [5, 4, 4, 2, 1, 1]}
    >>> fits = gpuirls.glm_many("cysts + rashes ~ dose", data, family="poisson")
    >>> fits.keys, fits.params[:, 1].round(2).tolist()
    (['cysts', 'rashes'], [0.44, -0.33])
    """
    plan: Plan

    def describe() -> Model:
        nonlocal plan
        refuse(options, "glm_many", *_REFUSED)
        absorbing, formula = Absorbing.of(X, absorb, False, options), formula_of(X, options)
        responses = split_responses(formula)[0] if isinstance(formula, str) else []
        if by is not None and (absorbing or len(responses) > 1):
            raise DataError(
                "by= goes with one response and no absorbed effects. Write a factor as a term, such as C(shop)."
            )
        if len(set(responses)) < len(responses):
            raise DataError(f"The formula {formula!r} names a response twice.")
        errors = CovarianceType.of(cov, groups, small_sample, absorbs=bool(absorbing))
        plan = Plan(Family.of(family, link, power, theta), errors, "auto", absorbing=absorbing)
        model = plan.model("glm", groups, absorb, seed=0)
        return replace(model, keys=model.keys._replace(by=by), many=by is None, refitter=REFITTER)

    with job_of(describe, X, Y, options) as job, np.errstate(all="ignore"):
        division = Responses(job) if by is None else Groups(job)
        collection = collect(job, plan, division)
    say([*job.record.warnings, *division.warnings, *collection.summary_warning()])
    return Fits(collection)
