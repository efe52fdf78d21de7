"""Estimating the negative binomial's theta."""

from dataclasses import replace

import numpy as np

from gpuirls.backends.protocol import Request
from gpuirls.models.glm.scoring import Scoring, scoring, solve
from gpuirls.solvers.irls import Outcome, Solution
from gpuirls_kernels.code import Code


def estimate_theta(problem: Scoring, solution: Solution) -> tuple[Scoring, Solution]:
    """From a Poisson fit, alternates theta and the coefficients, as MASS does. The two are orthogonal, so it is quick."""
    engine, family, options = problem.engine, problem.family, problem.engine.options
    row, iterations = Code("rows.glm.theta", (family.link,)), solution.iterations
    if not (problem.census.mean > 0 and engine.sweep(Request(row, solution.beta)).c > 0):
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
        problem = scoring(engine, family)
        problem.aliased, problem.force_qr = last.aliased, last.force_qr
        solution = solve(problem, solution.beta, shortcut=False)
        iterations += solution.iterations
        if turn and (abs(log_theta - before) <= enough or solution.outcome != Outcome.CONVERGED):
            outcome = solution.outcome
            break
    return problem, replace(solution, iterations=iterations, outcome=outcome)
