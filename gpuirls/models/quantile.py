"""Quantile regression: Newton's method on a smoothed loss, then an exact finish."""

import functools
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from scipy.special import ndtri

from gpuirls.backends.protocol import Gram, Request
from gpuirls.design.checks import WHOLE_REPEATS
from gpuirls.engine.engine import Engine
from gpuirls.engine.median import bracket, order_statistics
from gpuirls.errors import number
from gpuirls.fitting.report import given_start, report
from gpuirls.fitting.run import Model, run
from gpuirls.options import Common
from gpuirls.results.fit import Fit
from gpuirls.solvers import vertex
from gpuirls.solvers.factor import Sandwich, whitened_gram
from gpuirls.solvers.irls import Outcome, Solution, irls
from gpuirls.solvers.least_squares import least_squares
from gpuirls.solvers.problem import Point, Problem, RowTerms
from gpuirls_kernels.code import Code

_DENSITY = Code("rows.lp.density")


def quantile(X: Any = None, y: Any = None, *, tau: float = 0.5, **options: Unpack[Common]) -> Fit:
    """Fit the `tau` quantile of the response to `(formula, data)` or `(X, y)`.

    The answer is an exact optimum: `details["duality_gap"]` bounds how far `objective` can be above the least.
    """

    def describe() -> Model:
        share = number("tau", tau, below=1)
        return Model("quantile", {"tau": share}, lambda engine: fit_quantile(engine, share), rules=[WHOLE_REPEATS])

    return run(describe, X, y, options)


def _within(enough: float, point: Point, decrement: float) -> bool:
    return decrement <= enough


def minimize_checks(linear: Problem, ordinary: Solution, tau: float) -> tuple[Solution, float, float]:
    """The solution, its objective and its duality gap."""
    engine, start = linear.engine, given_start(linear.engine)
    beta, rows = ordinary.beta if start is None else start, 500 + 20 * engine.basis.size
    problem = Problem(engine, Code("rows.lp.quantile"))
    problem.aliased, problem.has_qr = ~ordinary.factor.keep, ordinary.factor.by_qr
    weight = engine.sweep(Request(problem.row, beta, (tau, 1.0))).a
    objective = engine.sweep(Request(vertex.SIGNS, beta, (tau,))).loss
    rounding = 1e-15 * (np.abs(beta).sum() + objective / weight) + 1e-150
    smoothing, iterations, tries, gap = max(objective / weight, rounding), 0, 0, np.inf

    while iterations < engine.options.max_iter or not iterations:
        if tries < 3 and smoothing <= vertex.band(engine, beta, rows) / 2 / 25**tries:
            tries += 1
            if found := vertex.finish(engine, tau, beta, ordinary.factor, rows):
                beta, objective = found.beta, engine.sweep(Request(vertex.SIGNS, found.beta, (tau,))).loss
                gap, iterations = objective - found.bound, iterations + 1
                if gap <= 1e-11 * objective + rounding * weight:
                    break
        problem.k = (tau, smoothing)
        # A stage need only come within the smoothing term of its own optimum, until that term is all but gone.
        enough = smoothing * min(1.0, len(beta) / 20) * weight / engine.rows * (1e-6 if tries else 1.0)
        stage = irls(
            problem,
            problem.evaluate(beta, Gram.EXACT),
            1e-12,
            30,
            "smoothed",
            pause=functools.partial(_within, enough),
        )
        beta, iterations, sums = stage.point.beta, iterations + stage.iterations, stage.point.sums
        # Where many rows are tied there is no small program, but the smoothed score is itself a dual point.
        objective, gap = sums.c, sums.b + abs(sums.score @ stage.factor.solve(sums.score))
        if gap <= 1e-12 * objective + rounding * weight or smoothing <= rounding:
            break
        smoothing = max(smoothing / 5, rounding)
    outcome = Outcome.CONVERGED if gap <= 1e-9 * objective + 10 * rounding * weight else Outcome.EXHAUSTED
    return replace(ordinary, beta=beta, outcome=outcome, iterations=iterations), objective, max(gap, 0.0)


def _covariance(linear: Problem, beta: np.ndarray, tau: float) -> Sandwich | np.ndarray:
    """Powell's kernel sandwich with Hall and Sheather's bandwidth, as in quantreg's se = "ker"."""
    engine = linear.engine
    signs = Request(vertex.SIGNS, beta, (tau,), Gram.EXACT)
    sums = engine.sweep(signs)
    count, z = sums.count, ndtri(tau)
    width = (ndtri(0.975) ** 2 * 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1) / count) ** (1 / 3)
    while not width < tau < 1 - width:
        width /= 2
    deviation = np.sqrt(max(sums.b - sums.a**2 / count, 0.0) / max(count - 1, 1))
    # Selection takes no negative numbers, and both quartiles lie above this.
    lift, quartiles = 4 * np.sqrt(sums.b / count), []
    for share in (0.25, 0.75):
        lower, upper = order_statistics(
            engine, Request(_DENSITY, beta, (lift, 1.0)), share, bracket(lift / 2, 2 * lift)
        )
        quartiles.append(lower + (upper - lower) * (share * (count - 1) % 1))
    kernel = (ndtri(tau + width) - ndtri(tau - width)) * min(deviation, (quartiles[1] - quartiles[0]) / 1.34)
    density = Problem(engine, _DENSITY, (0.0, kernel))
    density.aliased, density.repeated = linear.aliased, False
    if not kernel > 1e-12 * lift or not (point := density.evaluate(beta, Gram.EXACT)).valid:
        engine.warn(UserWarning("Most residuals are tied, so their density and the standard errors are undefined."))
        return np.full((len(beta),) * 2, np.nan)
    bread = density.factorize(point)
    root = bread.full_root
    meat = engine.each(whitened_gram, RowTerms(signs), root) if bread.by_qr else root.T @ sums.gram @ root
    return Sandwich(root, tau * (1 - tau) * meat)


def fit_quantile(engine: Engine, tau: float, gain: float = 1.0) -> Fit:
    linear, ordinary = least_squares(engine, polish=False)
    if "freq" in engine.labels:
        engine.check_rules()
    solution, objective, gap = minimize_checks(linear, ordinary, tau)
    cov = _covariance(linear, solution.beta, tau)
    return report(linear, solution, cov, student=True, objective=gain * objective, details={"duality_gap": gain * gap})
