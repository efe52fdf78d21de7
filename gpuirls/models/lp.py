"""Regression in the Lp norm."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from gpuirls.backends.protocol import Gram
from gpuirls.design.checks import WHOLE_REPEATS
from gpuirls.engine.engine import Engine
from gpuirls.errors import number
from gpuirls.fitting.exact_fit import warn_if_exact
from gpuirls.fitting.report import given_start, report
from gpuirls.fitting.run import Model, run
from gpuirls.inference.sandwich import sandwich
from gpuirls.models.quantile import fit_quantile, minimize_checks
from gpuirls.options import Common
from gpuirls.results.fit import Fit
from gpuirls.solvers.irls import Outcome, irls
from gpuirls.solvers.least_squares import least_squares
from gpuirls.solvers.problem import Problem
from gpuirls_kernels.code import Code

_FLOOR = 1e-13  # of the smoothing term, against a typical residual


def lp(X: Any = None, y: Any = None, *, p: float = 1.0, **options: Unpack[Common]) -> Fit:
    """Minimize the sum of |residual|^p, for any p > 0.

    Below 1 the loss is not convex: the answer is the local solution reached from the L1 fit, and has no standard errors.
    """

    def describe() -> Model:
        power = number("p", p)
        solve = (
            (lambda engine: fit_quantile(engine, 0.5, gain=2.0)) if power == 1 else lambda engine: _fit(engine, power)
        )
        return Model("lp", {"p": power}, solve, rules=[WHOLE_REPEATS])

    return run(describe, X, y, options)


def _stages(p: float) -> list[tuple[float, float]]:
    """Powers and smoothing terms that lead from least squares to the problem itself."""
    if p >= 2:
        return [(min(2.0 * 2**k, p), 1e-100) for k in range(1, max(2, int(np.ceil(np.log2(p)))))] + [(p, 1e-100)]
    return [(p, term) for term in np.geomspace(0.1 if p < 1 else 1.0, _FLOOR, 13 if p < 1 else 14)]


def _fit(engine: Engine, p: float) -> Fit:
    options, (linear, solution) = engine.options, least_squares(engine)
    if p > 1:
        warn_if_exact(linear, solution, solution.point.sums.a)
    keep, count, start = solution.factor.keep, solution.point.sums.count, given_start(engine)
    if p < 1:  # which local solution is reached depends on the whole path, so a checkpoint cannot shorten it
        engine.resume, start = None, None if options.start is None else engine.basis.from_user(options.start)
    unit = np.sqrt(solution.point.spread / count) + 1e-15 * np.abs(solution.beta).sum() + 1e-150
    if p < 1:
        solution, objective, _ = minimize_checks(linear, solution, 0.5)
        unit = min(unit, objective / count + 1e-6 * unit)
    problem, beta, iterations = Problem(engine, Code("rows.lp.power")), solution.beta if start is None else start, 0
    problem.aliased, problem.newton = ~keep, p >= 2

    stages = _stages(p)
    for index, (power, smoothing) in enumerate(stages):
        problem.k = (power, smoothing, unit)
        if p > 2:  # keep the powers of the residuals in range
            while not (loss := problem.evaluate(beta, Gram.NONE).sums.loss) < np.inf:
                problem.k = (power, smoothing, unit := 16 * unit)
            problem.k = (power, smoothing, unit := unit * max(loss / count, 1e-300) ** (1 / power))
        final = index == len(stages) - 1 or smoothing < 1e-5
        tol, budget = options.tol if final else 1e-4, max(options.max_iter - iterations // len(stages), 1)
        solution = irls(problem, problem.evaluate(beta, Gram.EXACT), tol, budget)
        beta, iterations = solution.beta, iterations + solution.iterations
        if 1 < p < 2 and final and solution.iterations == 1 and smoothing < 1e-8:
            break
    objective = problem.evaluate(beta, Gram.NONE).sums.c * unit**p
    solution = replace(solution, iterations=iterations)
    if p < 1:
        # The rows that the plane passes through outweigh the others until these look like no information at all.
        solution = replace(solution, outcome=Outcome.CONVERGED) if solution.outcome == Outcome.SINGULAR else solution
        return report(problem, solution, None, objective=objective, details={"solution": "local, as p < 1"})

    # Below 2 the curvature is unbounded at zero, so the bread averages it over a shrinking neighbourhood.
    bending = Problem(engine, problem.row, (p, count ** (-1 / 3) if p < 2 else 1e-100, unit))
    bending.aliased = problem.aliased
    bread = bending.factorize(bending.evaluate(beta, Gram.EXACT))
    cov = sandwich(engine, "HC1", problem.terms(beta), bread, count)
    return report(problem, replace(solution, factor=bread), cov, student=True, objective=objective)
