"""Regression in the Lp norm, by a run of smooth problems that leads from least squares to the one asked for."""

from dataclasses import replace
from typing import NamedTuple, Unpack

import numpy as np

from gpuirls.backends.request import Gram
from gpuirls.design.checks import WHOLE_REPEATS
from gpuirls.engine.engine import Engine
from gpuirls.errors import number
from gpuirls.fitting.exact_fit import warn_if_exact
from gpuirls.fitting.model import Model
from gpuirls.fitting.refitting import Refits
from gpuirls.fitting.report import given_start, report
from gpuirls.fitting.run import run
from gpuirls.inference.sandwich import CovarianceType, sandwich
from gpuirls.models.quantile import fit_quantile, minimize_checks
from gpuirls.option_docs import with_common_options
from gpuirls.options import Common, PerRow, TableLike
from gpuirls.results.fit import Fit
from gpuirls.results.values import FitValues
from gpuirls.solvers.irls import Outcome, Solution, irls
from gpuirls.solvers.least_squares import least_squares
from gpuirls.solvers.problem import Facts, Problem
from gpuirls.workers import over_dask
from gpuirls_kernels.rows.lp import Power, power

# Smoothing terms are in units of a typical residual. They fall tenfold from stage to stage.
_LEAST_SMOOTHING_DIGITS = 13
_NO_SMOOTHING = 1e-100  # it only keeps the logarithm of a zero residual finite
_NEARLY_EXACT = 1e-5  # from here on a stage is solved to the full tolerance
_NEGLIGIBLE = 1e-8  # and from here, a stage that does not move ends the fit
_STAGE_TOLERANCE = 1e-4

_ROUNDING = 1e-15  # of the coefficients' total
_TINY = 1e-150  # stands in for residuals of zero, and can still be squared
_LEAST_L1_UNIT = 1e-6  # of the least-squares residuals
_UNIT_GROWTH = 16  # while the residuals' powers overflow


@with_common_options
@over_dask()
def lp(X: TableLike = None, y: PerRow = None, *, p: float = 1.0, **options: Unpack[Common]) -> Fit:
    """Minimize the sum of |residual|^p.

    Parameters
    ----------
    X : matrix or str
        The columns, or a formula.
    y : array, table or paths
        The response or, after a formula, the data.
    p : float, default 1
        Any number above 0. Below 1 the loss is not convex, and the answer is the local one reached from the L1 fit.

    Returns
    -------
    Fit
        Its `objective` is that sum. The standard errors are a sandwich's, and below p = 1 there are none.

    Examples
    --------
    >>> import gpuirls
    >>> data = {"x": [1, 2, 3, 4, 5, 6, 7], "y": [3.1, 4.9, 7.2, 12.0, 10.8, 13.1, 15.0]}
    >>> gpuirls.lp("y ~ x", data, p=1.5).params.round(2)
    array([1.21, 1.98])
    """

    return run(lambda: _model(number("p", p)), X, y, options)


def _model(exponent: float) -> Model:
    def solve(engine: Engine) -> Fit:
        return fit_quantile(engine, 0.5, gain=2.0) if exponent == 1 else _fit(engine, exponent)

    return Model("lp", {"p": exponent}, solve, rules=[WHOLE_REPEATS], refitter=REFITTER)


def _model_of(fit: FitValues) -> Model:
    return _model(fit.settings["p"])


REFITTER = Refits(_model_of)


class _Stage(NamedTuple):
    p: float
    smoothing: float


def _stages(p: float) -> list[_Stage]:
    """Above 2 the power doubles. Below, the corner at zero is sharpened."""
    if p >= 2:
        doublings = range(1, max(2, int(np.ceil(np.log2(p)))))
        return [_Stage(each, _NO_SMOOTHING) for each in (*(min(2.0 * 2**k, p) for k in doublings), p)]
    first_digit = 1 if p < 1 else 0  # the L1 start is already nearer than least squares
    return [_Stage(p, 10.0**-digit) for digit in range(first_digit, _LEAST_SMOOTHING_DIGITS + 1)]


def _fit(engine: Engine, p: float) -> Fit:
    linear, ordinary = least_squares(engine)
    if p > 1:
        warn_if_exact(linear, ordinary, ordinary.point.sums.squares)
    if p < 1:  # which local solution is reached depends on the whole path, so a checkpoint cannot shorten it
        engine.resume = None
    beta, start, count = ordinary.beta, given_start(engine), ordinary.point.sums.count
    unit = np.sqrt(ordinary.point.dispersion) + _ROUNDING * np.abs(beta).sum() + _TINY
    if p < 1:
        median, objective, _ = minimize_checks(linear, ordinary, 0.5)
        beta, unit = median.beta, min(unit, objective / count + _LEAST_L1_UNIT * unit)

    problem = Problem(engine, power(), facts=Facts(newton=p >= 2), aliased=~ordinary.factor.keep)
    solution, unit = _follow_stages(problem, beta if start is None else start, p, unit, count)
    objective = problem.evaluate(solution.beta, Gram.NONE).sums.own.exact_loss * unit**p
    if p < 1:
        # The rows that the plane passes through outweigh the others until these look like no information at all.
        solution = replace(solution, outcome=Outcome.CONVERGED) if solution.outcome == Outcome.SINGULAR else solution
        return report(problem, solution, None, objective=objective, details={"solution": "local, as p < 1"})

    # Below 2 the curvature is unbounded at zero, so the bread averages it over a neighbourhood that shrinks as n^(-1/3).
    bread = problem.auxiliary(power(), Power(p, count ** (-1 / 3) if p < 2 else _NO_SMOOTHING, unit))
    factor = bread.factorize(bread.evaluate(solution.beta, Gram.EXACT))
    cov = sandwich(engine, CovarianceType("HC1"), problem.terms(solution.beta), factor, count)
    return report(problem, replace(solution, factor=factor), cov, student=True, objective=objective)


def _follow_stages(problem: Problem, beta: np.ndarray, p: float, unit: float, count: float) -> tuple[Solution, float]:
    """Also the residuals' last unit. The problem is left with the last stage's parameters."""
    options, stages, iterations = problem.engine.options, _stages(p), 0
    for index, stage in enumerate(stages):
        unit = _unit_in_range(problem, beta, stage, unit, count) if p > 2 else unit
        problem.parameters = Power(*stage, unit)
        exact = index == len(stages) - 1 or stage.smoothing < _NEARLY_EXACT
        budget = max(options.max_iter - iterations // len(stages), 1)
        solution = irls(problem, problem.evaluate(beta, Gram.EXACT), options.tol if exact else _STAGE_TOLERANCE, budget)
        beta, iterations = solution.beta, iterations + solution.iterations
        if 1 < p < 2 and solution.iterations == 1 and stage.smoothing < _NEGLIGIBLE:
            break
    return replace(solution, iterations=iterations), unit


def _unit_in_range(problem: Problem, beta: np.ndarray, stage: _Stage, unit: float, count: float) -> float:
    """The unit in which the mean of the residuals' powers is one."""
    while True:
        problem.parameters = Power(*stage, unit)
        loss = problem.evaluate(beta, Gram.NONE).sums.loss
        if loss < np.inf:
            return unit * max(loss / count, _TINY**2) ** (1 / stage.p)
        unit *= _UNIT_GROWTH
