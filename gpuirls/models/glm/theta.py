"""Estimating the negative binomial's theta."""

from dataclasses import replace

import numpy as np

from gpuirls.backends.request import Request
from gpuirls.models.glm.response import summarize_response
from gpuirls.models.glm.scoring import Scoring
from gpuirls.models.glm.strategy import Start, solve
from gpuirls.solvers.irls import Outcome, Solution
from gpuirls_kernels.rows import glm

_LEAST_EXCESS = 0.01  # of the variance over the mean, in the first guess
_MOST_STEPS = 50
_LONGEST_STEP = 1.0  # in log theta, where the likelihood is far from quadratic
_LARGEST_LOG_THETA = 25.0  # beyond it the family is Poisson's to within rounding
# A large theta is poorly determined, so the tolerance applies to the larger of ten standard errors and theta / 100.
_STANDARD_ERRORS, _LARGE_THETA = 10, 100


def estimate_theta(problem: Scoring, solution: Solution) -> tuple[Scoring, Solution]:
    """From a Poisson fit, alternates theta and the coefficients, as MASS does. The two are orthogonal, so it is quick."""
    engine, family, mean = problem.engine, problem.family, problem.response.mean
    if not (mean > 0 and _theta_sums(problem, solution.beta, log_theta=0.0).overdispersion > 0):
        problem.family = replace(family, shape=np.inf)
        return problem, solution

    # By moments: the variance is mean * (1 + mean / theta).
    excess = solution.point.sums.squares / problem.weight - 1
    log_theta, outcome = np.log(mean / max(excess, _LEAST_EXCESS)), Outcome.EXHAUSTED
    for turn in range(engine.options.max_iter):
        before, (log_theta, resolution) = log_theta, _best_log_theta(problem, solution.beta, log_theta)
        family = replace(family, shape=float(np.exp(log_theta)))
        problem = Scoring(engine, family, summarize_response(engine, family), problem.facts.qr, aliased=problem.aliased)
        solution = solve(problem, Start(solution.beta), shortcuts=False).after(solution.iterations)
        if turn and (abs(log_theta - before) <= resolution or solution.outcome != Outcome.CONVERGED):
            outcome = solution.outcome
            break
    return problem, replace(solution, outcome=outcome)


def _theta_sums(problem: Scoring, beta: np.ndarray, log_theta: float) -> glm.ThetaSums:
    return problem.engine.sweep(Request(glm.theta(problem.family.link), beta, glm.LogTheta(log_theta))).own


def _best_log_theta(problem: Scoring, beta: np.ndarray, log_theta: float) -> tuple[float, float]:
    """By Newton's method, at fixed coefficients. Also the change in it that no longer matters."""
    for _ in range(_MOST_STEPS):
        score, curvature, _ = _theta_sums(problem, beta, log_theta)
        step = score / curvature if curvature > 0 else np.sign(score) * _LONGEST_STEP
        step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        log_theta = min(log_theta + step, _LARGEST_LOG_THETA)
        yardstick = max(1, _STANDARD_ERRORS / np.sqrt(abs(curvature)), np.exp(log_theta) / _LARGE_THETA)
        resolution = problem.engine.options.tol * yardstick
        if abs(step) <= resolution:
            break
    return log_theta, resolution
