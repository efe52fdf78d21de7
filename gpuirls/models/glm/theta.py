"""Estimating the negative binomial's theta."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from gpuirls.arrays import Numbers
from gpuirls.backends.request import Request
from gpuirls.models.glm.response import summarize_response
from gpuirls.models.glm.scoring import Scoring
from gpuirls.models.glm.strategy import Start, solve
from gpuirls.options import Options
from gpuirls.solvers.irls import Outcome, Solution
from gpuirls_kernels.rows import glm

_LEAST_EXCESS = 0.01  # of the variance over the mean, in the first guess
_MOST_STEPS = 50
_LONGEST_STEP = 1.0  # in log theta, where the likelihood is far from quadratic
_LARGEST_LOG_THETA = 25.0  # beyond it the family is Poisson's to within rounding
# A large theta is poorly determined, so the tolerance applies to the larger of ten standard errors and theta / 100.
_STANDARD_ERRORS, _LARGE_THETA = 10, 100


ThetaSums: TypeAlias = Callable[[float], glm.ThetaSums]  # at some log theta, and at the coefficients as they stand


def first_log_theta(poisson: Scoring, squares: float, sums_at: ThetaSums) -> float | None:
    """None if the counts are not overdispersed."""
    mean = poisson.response.mean
    if not (mean > 0 and sums_at(0.0).overdispersion > 0):
        return None
    return guess_log_theta(mean, squares / poisson.weight)


def guess_log_theta(mean: Numbers, dispersion: Numbers) -> Numbers:
    """By moments: the variance is mean * (1 + mean / theta)."""
    return np.log(mean / np.maximum(dispersion - 1, _LEAST_EXCESS))


def newton_step(log_theta: Numbers, score: Numbers, curvature: Numbers, tol: float) -> tuple[Numbers, Numbers, Numbers]:
    """The next log theta, the step that was wanted, and the size of a change that no longer matters."""
    step = np.where(curvature > 0, np.divide(score, curvature), np.sign(score) * _LONGEST_STEP)
    step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
    log_theta = np.minimum(log_theta + step, _LARGEST_LOG_THETA)
    yardstick = np.fmax(_STANDARD_ERRORS / np.sqrt(abs(curvature)), np.exp(log_theta) / _LARGE_THETA)
    return log_theta, step, tol * np.fmax(1, yardstick)


class ThetaSearch:
    """Alternates theta and the coefficients, as MASS does. The two are orthogonal, so it is quick."""

    def __init__(self, options: Options, log_theta: float) -> None:
        self._options, self._log_theta, self.settled = options, log_theta, False

    def turns(self, sums_at: ThetaSums) -> Iterator[float]:
        """The caller fits the coefficients at each theta."""
        for turn in range(self._options.max_iter):
            before, resolution = self._log_theta, self._maximize(sums_at)
            yield float(np.exp(self._log_theta))
            if turn and abs(self._log_theta - before) <= resolution:
                self.settled = True
                return

    def _maximize(self, sums_at: ThetaSums) -> float:
        """By Newton's method. Gives the change in log theta that no longer matters."""
        for _ in range(_MOST_STEPS):
            score, curvature, _ = sums_at(self._log_theta)
            self._log_theta, step, resolution = newton_step(self._log_theta, score, curvature, self._options.tol)
            if step * step <= resolution:  # which is about the error that it leaves
                break
        return resolution


def estimate_theta(problem: Scoring, solution: Solution) -> tuple[Scoring, Solution]:
    """From a Poisson fit."""
    engine, family = problem.engine, problem.family

    def theta_sums(log_theta: float) -> glm.ThetaSums:
        return engine.sweep(Request(glm.theta(family.link), solution.beta, glm.LogTheta(log_theta))).own

    log_theta = first_log_theta(problem, solution.point.sums.squares, theta_sums)
    if log_theta is None:
        problem.family = replace(family, shape=np.inf)
        return problem, solution
    search = ThetaSearch(engine.options, log_theta)
    for turn, theta in enumerate(search.turns(theta_sums)):
        problem = problem.with_family(replace(family, shape=theta))
        solution = solve(problem, Start(solution.beta), shortcuts=False).after(solution.iterations)
        if turn and solution.outcome != Outcome.CONVERGED:
            break
    else:
        solution = solution if search.settled else replace(solution, outcome=Outcome.EXHAUSTED)
    problem.response = summarize_response(engine, problem.family)  # only the statistics read what theta changes in it
    return problem, solution
