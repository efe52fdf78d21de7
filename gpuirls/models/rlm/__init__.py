"""Robust regression by M-estimation, after MASS."""

from dataclasses import replace
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from gpuirls.backends.request import Gram
from gpuirls.design.checks import WHOLE_REPEATS
from gpuirls.design.loading.inputs import KeyOptions
from gpuirls.engine.engine import Engine
from gpuirls.errors import choice
from gpuirls.fitting.exact_fit import rounding_of_eta
from gpuirls.fitting.model import Model
from gpuirls.fitting.refitting import Refits
from gpuirls.fitting.report import given_start, report, residual_df
from gpuirls.fitting.run import run
from gpuirls.inference.sandwich import CovarianceType, sandwich
from gpuirls.models.rlm.norm import Norm, huber_dispersion
from gpuirls.models.rlm.reweighting import Reweighting, accelerated
from gpuirls.option_docs import with_common_options
from gpuirls.options import Common, PerRow, TableLike
from gpuirls.results.fit import Fit
from gpuirls.results.values import FitValues
from gpuirls.solvers.factor import Factor, Sandwich
from gpuirls.solvers.irls import Outcome, Solution, irls
from gpuirls.solvers.least_squares import least_squares
from gpuirls.solvers.problem import Qr
from gpuirls.workers import over_dask
from gpuirls_kernels.rows import robust

_COSTLY_GRAM = 1.2  # score sweeps. A redescending norm's shortcut takes more sweeps, so it pays only beyond this.


@with_common_options
@over_dask()
def rlm(
    X: TableLike = None,
    y: PerRow = None,
    *,
    norm: str = "huber",
    tuning: ArrayLike | None = None,
    scale: str | float = "mad",
    cov: str = "model",
    groups: PerRow = None,
    small_sample: bool | None = None,
    solver: str = "auto",
    **options: Unpack[Common],
) -> Fit:
    """Fit a linear model that outliers cannot drag, from a least-squares start, as R's `MASS::rlm` does.

    Parameters
    ----------
    X : matrix or str
        The columns, or a formula.
    y : array, table or paths
        The response or, after a formula, the data.
    norm : str, default "huber"
        "huber", "fair" or "logistic", which are convex, or "bisquare", "hampel", "andrews", "cauchy", "talwar" or
        "welsch", which all but ignore a far outlier.
    tuning : float or sequence of float, optional
        The norm's constant, in units of the scale, or Hampel's three. The default is the usual one.
    scale : {"mad", "huber"} or float, default "mad"
        How the residuals' scale is estimated in each iteration, or its fixed value.
    cov : {"model", "HC0", "HC1", "HC2", "HC3", "cluster"}, default "model"
        The kind of standard errors. "model" is Huber's H1.
    groups : array, str or list, optional
        Each row's cluster, for cov="cluster". A list of arrays or columns gives multiway clusters.
    small_sample : bool, optional
        Whether clustered errors get fixest's factor (N - 1) / (N - K), and tests use t with one degree of freedom
        fewer than there are clusters.
    solver : {"auto", "cholesky", "qr"}, default "auto"
        The default reuses one Gram where it can. The others are plain IRLS, with a Gram in every iteration.

    Returns
    -------
    Fit
        Its `scale` is that of the residuals, and its `objective` is the sum of the norm's rho.

    Examples
    --------
    >>> import gpuirls
    >>> data = {"x": [1, 2, 3, 4, 5, 6, 7], "y": [3.1, 4.9, 7.2, 30.0, 10.8, 13.1, 15.0]}
    >>> gpuirls.rlm("y ~ x", data, norm="bisquare").params.round(2)
    array([1.06, 1.99])
    """

    def describe() -> Model:
        chosen, errors = Norm.of(norm, tuning, scale), CovarianceType.of(cov, groups, small_sample)
        return replace(
            _model(chosen, errors, choice("solver", solver, ("auto", "cholesky", "qr"))), keys=KeyOptions(groups)
        )

    return run(describe, X, y, options)


def _model(norm: Norm, errors: CovarianceType, solver: str) -> Model:
    settings = norm.settings | errors.settings | {"solver": solver}
    return Model(
        "rlm", settings, lambda engine: _fit(engine, norm, errors, solver), rules=[WHOLE_REPEATS], refitter=REFITTER
    )


def _model_of(fit: FitValues) -> Model:
    return _model(
        Norm.of(fit.settings["norm"], fit.settings["tuning"], fit.settings["scale"]), CovarianceType(), "auto"
    )


REFITTER = Refits(_model_of)


def _fit(engine: Engine, norm: Norm, errors: CovarianceType, solver: str) -> Fit:
    linear, ordinary = least_squares(engine, Qr.for_solver(solver), polish=False)
    if "freq" in engine.labels and norm.estimates_scale:  # a median needs whole repeats
        engine.check_rules()
    df = residual_df(linear, ordinary)
    problem = Reweighting(linear, norm, np.sqrt(ordinary.point.dispersion), df if df > 0 else 1.0)

    start = given_start(engine)
    solution = replace(ordinary, beta=ordinary.beta if start is None else start, outcome=Outcome.PAUSED, iterations=0)
    worth_a_shortcut = engine.is_large() and (norm.convex or engine.backend.costs().exact > _COSTLY_GRAM)
    if solver == "auto" and worth_a_shortcut and norm.scale != "huber":
        solution = accelerated(problem, solution.beta * linear.allowed(), ordinary.factor)
    if solution.outcome == Outcome.PAUSED:
        point, budget = (
            problem.evaluate(solution.beta, Gram.EXACT),
            max(engine.options.max_iter - solution.iterations, 0),
        )
        solution = irls(problem, point, engine.options.tol, budget).after(solution.iterations)
    return _report(problem, solution, ordinary.factor, errors)


def _covariance(
    problem: Reweighting, solution: Solution, least_squares: Factor, errors: CovarianceType
) -> Sandwich | float:
    sums, beta = solution.point.sums, solution.point.beta
    bread = problem.auxiliary(robust.bread(problem.norm.name), problem.parameters)
    if errors.kind == "model":
        slope_squares = bread.evaluate(beta, Gram.NONE).sums.own.psi_slope_squares
        return huber_dispersion(sums.squares, sums.own.psi_slope, slope_squares, sums.count, least_squares.rank)
    factor = bread.factorize(bread.evaluate(beta, Gram.EXACT))
    hat = problem.factorize(problem.evaluate(beta, Gram.EXACT)) if errors.needs_leverages else None
    return sandwich(problem.engine, errors, problem.terms(beta), factor, sums.count, hat)


def _report(problem: Reweighting, solution: Solution, least_squares: Factor, errors: CovarianceType) -> Fit:
    covariance, beta, scale = _covariance(problem, solution, least_squares, errors), solution.point.beta, problem.scale
    if problem.norm.estimates_scale and scale <= rounding_of_eta(problem.basis, beta):
        text = (
            "The scale is zero but for rounding: half of the rows or more lie exactly on the fit. The coefficients "
            "are those of these rows, and the standard errors mean nothing. A fixed scale= uses all the rows."
        )
        problem.engine.warn(UserWarning(text))
    if problem.norm.estimates_scale and scale <= problem.rounding(beta):
        scale = 0.0
    if solution.outcome != Outcome.SINGULAR:  # or else its own factor says which columns lost all their weight
        solution = replace(solution, factor=least_squares)
    return report(problem, solution, covariance, hat=least_squares, scale=scale, objective=solution.point.sums.loss)
