"""Accelerated failure time models, for exact, right-, left- and interval-censored times."""

from dataclasses import replace
from typing import Unpack

import numpy as np

from gpuirls.backends.request import Gram
from gpuirls.design.checks import require_rows
from gpuirls.design.formulas.surv import Surv
from gpuirls.design.loading.inputs import KeyOptions, Vector, formula_of
from gpuirls.design.local_rows import Response
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError, choice
from gpuirls.fitting.exact_fit import ROUNDING, rounding_of_eta
from gpuirls.fitting.model import Model
from gpuirls.fitting.report import criteria, given_start, report
from gpuirls.fitting.run import run
from gpuirls.inference.joint import joint_sandwich
from gpuirls.inference.sandwich import CovarianceType
from gpuirls.models.aft.likelihood import Censoring, Likelihood
from gpuirls.models.aft.rules import rules
from gpuirls.option_docs import with_common_options
from gpuirls.options import Common, PerRow, TableLike
from gpuirls.results.fit import Fit
from gpuirls.results.survival import DISTRIBUTIONS
from gpuirls.solvers.irls import Outcome, Solution, irls
from gpuirls.solvers.problem import Facts, Point, Problem
from gpuirls.workers import over_dask
from gpuirls_kernels.rows import aft as aft_rows

_STARTING_SCALE = 2  # times the least-squares residuals' deviation. Too wide a start is safe, and too narrow is not.
_WILD_LOSS = 1e3  # for a unit of weight: some row lies far out in a thin tail
_LARGEST_LOG_SCALE = 700  # exp overflows beyond it
_FLAT_LIKELIHOOD = 1e4  # a standard error of log scale beyond this means that the scale no longer matters


@with_common_options
@over_dask()
def aft(
    X: TableLike = None,
    y: PerRow = None,
    *,
    dist: str = "weibull",
    event: PerRow = None,
    upper: PerRow = None,
    cov: str = "model",
    groups: PerRow = None,
    small_sample: bool | None = None,
    **options: Unpack[Common],
) -> Fit:
    """Fit a parametric survival model, as R's `survreg` does.

    Parameters
    ----------
    X : matrix or str
        The columns, or a formula, whose response may be `Surv(time, event)`.
    y : array, table or paths
        The times or, after a formula, the data. With `upper`, the times are lower bounds.
    dist : str, default "weibull"
        The law of the time: "weibull", "exponential", "lognormal", "loglogistic" or "gamma", which model its logarithm,
        or "gaussian" or "logistic".
    event : array or str, optional
        1 for an observed time, and 0 for a right-censored one.
    upper : array or str, optional
        Upper bounds, in place of `event`. Equal bounds are an exact time, and `inf` is right-censored. A lower bound of
        `-inf`, or of 0 under a law of log time, is left-censored.
    cov : {"model", "HC0", "HC1", "cluster"}, default "model"
        The kind of standard errors.
    groups : array, str or list, optional
        Each row's cluster, for cov="cluster". A list of arrays or columns gives multiway clusters.
    small_sample : bool, optional
        Whether clustered errors get the factor (N - 1) / (N - K), and tests use t on the number of clusters less one.

    Returns
    -------
    Fit
        Its `scale` is survreg's, and `details["log_scale_se"]` is the standard error of the scale's logarithm.

    Examples
    --------
    >>> import gpuirls
    >>> data = {"months": [5, 8, 12, 20, 9, 15, 26, 30], "died": [1, 1, 1, 0, 1, 1, 1, 0], "drug": [0] * 4 + [1] * 4}
    >>> fit = gpuirls.aft("Surv(months, died) ~ drug", data)
    >>> fit.params.round(2), round(fit.scale, 2)
    (array([2.67, 0.55]), 0.56)
    """

    def describe() -> Model:
        law, logged = DISTRIBUTIONS[choice("dist", dist, DISTRIBUTIONS)]
        formula = formula_of(X, options)
        surv = Surv.parse(formula.partition("~")[0]) if isinstance(formula, str) else None
        if surv and (event is not None or upper is not None):
            raise DataError("Give the censoring in Surv() or as event= or upper=, not both.")
        status, bound = (surv.event, surv.upper) if surv else (event, upper)
        if (status is None) == (bound is None):
            raise DataError("aft needs event= (1 observed, 0 censored) or upper=, and not both.")
        censoring = Censoring(law, logged, events=bound is None)
        errors = CovarianceType.without_leverages(cov, groups, small_sample, "aft")
        return Model(
            "aft",
            {"dist": dist, **errors.settings_unless_usual},
            lambda engine: _fit(engine, censoring, errors, free_scale=dist != "exponential"),
            keys=KeyOptions(groups),
            vectors={"extra": Vector("event", status) if censoring.events else Vector("upper", bound)},
            response=Response.BOUND,
            rules=rules(logged, censoring.events),
            surv=surv,
        )

    return run(describe, X, y, options)


def _fit(engine: Engine, censoring: Censoring, errors: CovarianceType, free_scale: bool) -> Fit:
    problem, point = _begin(engine, censoring, free_scale)
    solution = irls(problem, point, engine.options.tol, engine.options.max_iter)

    cov = None if errors.kind == "model" else joint_sandwich(problem, solution, errors, problem.scores(solution.beta))
    scale, details = 1.0, {}
    if free_scale:
        scale, log_scale_se = float(np.exp(solution.beta[-1])), float(np.sqrt(solution.factor.inverse[-1, -1]))
        details["log_scale_se"] = float(np.sqrt(cov.root[-1] @ cov.meat @ cov.root[-1])) if cov else log_scale_se
        if solution.outcome != Outcome.SEPARATED and _scale_vanishes(problem, solution, scale, log_scale_se):
            solution = replace(solution, outcome=Outcome.NO_SCALE)
    sums, parameters = solution.point.sums, problem.rank(len(solution.beta))
    fit = report(
        problem, solution, cov or 1.0, scale=scale, details=details, **criteria(-sums.loss, parameters, sums.count)
    )
    return replace(fit, df_resid=fit.nobs - parameters)


def _begin(engine: Engine, censoring: Censoring, free_scale: bool) -> tuple[Likelihood, Point]:
    """From least squares on the times, as if none were censored."""
    opening = Problem(engine, aft_rows.start(censoring.logged, censoring.events), facts=Facts(repeated=False))
    at_zero = opening.evaluate(np.zeros(opening.size), Gram.EXACT)
    bounds: aft_rows.BoundSums = at_zero.sums.own
    if bounds.invalid:
        engine.check_rules()
    nobs = require_rows(at_zero.sums.count)
    if not (bounds.weight_bounded_above and bounds.weight_bounded_below):
        side = "left" if bounds.weight_bounded_above else "right"
        raise DataError(f"There are no events: every time is {side}-censored, so nothing can be estimated.")
    weight = max(bounds.weight_bounded_above, bounds.weight_bounded_below)

    beta = given_start(engine)
    if beta is None:
        beta = opening.factorize(at_zero).solve(at_zero.sums.score)
    if free_scale and len(beta) == opening.size:  # a checkpoint brings its own scale
        deviation = np.sqrt(opening.evaluate(beta, Gram.NONE).sums.squares / weight)
        beta = np.append(beta, np.log(_STARTING_SCALE * deviation) if deviation > 0 else 0.0)

    problem = Likelihood(engine, censoring, weight, nobs, opening.aliased)
    point = problem.evaluate(beta, Gram.EXACT)
    while free_scale and not point.sums.loss < _WILD_LOSS * weight and beta[-1] < _LARGEST_LOG_SCALE:
        beta = np.append(beta[:-1], beta[-1] + 1)
        point = problem.evaluate(beta, Gram.EXACT)
    return problem, point


def _scale_vanishes(problem: Likelihood, solution: Solution, scale: float, log_scale_se: float) -> bool:
    """Exact times on a plane leave only rounding. Where all the intervals hold a plane, the likelihood levels off at 1."""
    rounding = rounding_of_eta(problem.basis, solution.beta[:-1]) + ROUNDING * problem.censoring.logged
    return bool(scale <= rounding or log_scale_se * np.sqrt(problem.facts.mean_weight) > _FLAT_LIKELIHOOD)
