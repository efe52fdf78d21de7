"""Generalized linear models."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from gpuirls_kernels.code import Code

from ..backends.protocol import Request
from ..errors import ConvergenceWarning, choice
from ..options import Common
from ..results.fit import Fit
from ..solvers.engine import Engine
from ..solvers.irls import Outcome, Solution
from ..solvers.sandwich import sandwich
from .families import Family
from .report import covariance_vectors, criteria, given_start, report, residual_df
from .run import Model, run
from .scoring import Census, Scoring, null_deviance, solve

SOLVERS = ("auto", "cholesky", "qr")


def glm(
    X: Any = None,
    y: Any = None,
    *,
    family: str = "gaussian",
    link: str | None = None,
    power: float | None = None,
    theta: float | None = None,
    cov: str = "model",
    groups: Any = None,
    solver: str = "auto",
    **options: Unpack[Common],
) -> Fit:
    """Fit a generalized linear model to `(formula, data)` or `(X, y)`.

    `power` is the Tweedie family's and `theta` the negative binomial's, which is estimated if absent. `cov` is
    "model", "HC0" to "HC3", or "cluster" with `groups`.
    """

    def describe() -> Model:
        chosen = Family.of(family, link, power, theta)
        settings = chosen.settings | {"cov": cov, "solver": choice("solver", solver, SOLVERS)}
        return Model(
            "glm", settings, lambda engine: fit_glm(engine, chosen, cov, solver),
            covariance_vectors(cov, groups), chosen.response, [chosen.rule],
        )  # fmt: skip

    return run(describe, X, y, options)


def fit_glm(engine: Engine, family: Family, cov: str, solver: str) -> Fit:
    problem = Scoring(engine, family, Census.take(engine, family))
    problem.force_qr = solver == "qr"
    solution = solve(problem, given_start(engine), shortcut=solver == "auto")
    free_theta = family.name == "negative_binomial" and family.shape is None
    if free_theta:
        problem, solution = estimate_theta(problem, solution)
    family, census, sums = problem.family, problem.census, solution.point.sums

    scale = 1.0 if family.fixed_dispersion else sums.a / residual_df(problem, solution)
    deviance, rank = census.deviance(sums.loss), problem.allowed(problem.basis.size).sum()
    llf = family.loglikelihood(deviance, census.constant, census.weight, census.count)
    terms = problem.terms(solution.beta)
    fit = report(
        problem,
        solution,
        scale if cov == "model" else sandwich(engine, cov, terms, solution.factor, census.count),
        student=not family.fixed_dispersion,
        family=(family.kernel, family.k[0]),
        scale=scale,
        deviance=deviance,
        null_deviance=null_deviance(engine, family, census),
        theta=family.shape if family.name == "negative_binomial" else None,
        **criteria(llf, rank + (free_theta or not family.fixed_dispersion), census.count),
    )
    if fit.theta == np.inf and fit.converged:
        engine.warn(ConvergenceWarning("theta goes to infinity: the counts are not overdispersed. This is the Poisson fit."))
        return replace(fit, converged=False)
    return fit


def estimate_theta(problem: Scoring, solution: Solution) -> tuple[Scoring, Solution]:
    """From a Poisson fit, alternates theta and the coefficients, as MASS does. The two are orthogonal, so it is quick."""
    engine, family, options = problem.engine, problem.family, problem.engine.options
    row, iterations = Code("rows.glm.theta", (family.link,)), solution.iterations
    if not engine.sweep(Request(row, solution.beta)).c > 0:
        problem.family = replace(family, shape=np.inf)
        return problem, solution
    excess = solution.point.sums.a / problem.census.weight - 1
    log_theta, outcome = np.log(problem.census.mean / max(excess, 0.01)), Outcome.EXHAUSTED
    for turn in range(options.max_iter):
        before = log_theta
        for _ in range(50):
            sums = engine.sweep(Request(row, solution.beta, (log_theta,)))
            step = np.clip(sums.a / sums.b, -1, 1) if sums.b > 0 else np.sign(sums.a)
            log_theta = min(log_theta + step, 25.0)
            # A large theta is poorly determined, and is judged against its standard error.
            enough = options.tol * max(1, 10 / np.sqrt(abs(sums.b)), np.exp(log_theta) / 100)
            if abs(step) <= enough:
                break
        family, last = replace(family, shape=float(np.exp(log_theta))), problem
        problem = Scoring(engine, family, Census.take(engine, family))
        problem.aliased, problem.force_qr = last.aliased, last.force_qr
        solution = solve(problem, solution.beta, shortcut=False)
        iterations += solution.iterations
        if turn and (abs(log_theta - before) <= enough or solution.outcome != Outcome.CONVERGED):
            outcome = solution.outcome
            break
    return problem, replace(solution, iterations=iterations, outcome=outcome)
