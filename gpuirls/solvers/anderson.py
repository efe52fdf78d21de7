"""Steps with no Gram of their own. The score decides the answer and the Gram only the speed, so an old one serves."""

import itertools
from collections.abc import Callable

import numpy as np

from gpuirls.solvers.convergence import relative_step
from gpuirls.solvers.factor import Factor
from gpuirls.solvers.irls import Outcome, Solution
from gpuirls.solvers.problem import Point, Problem

_MEMORY = 8  # points, whose secants correct a step
_DEPENDENT = 1e-8  # a singular value of the unit secants below this repeats the others
_TINY = 1e-300  # divides a secant of zero
_MOST_SLOW_STEPS = 2


def anderson(
    problem: Problem,
    evaluate: Callable[[np.ndarray], Point],
    point: Point,
    factor: Factor,
    tol: float,
    max_iter: int,
    slowest: float,
    unverified: bool = False,
    stage: str | None = "score",
) -> Solution:
    """Quasi-Newton steps on exact scores: `factor`'s curvature, corrected by the last few secants (Anderson's method).

    It pauses at its best point once two steps have each left more than `slowest` of the score. If the caller
    will check an `unverified` answer, it stops a sweep early, where the last rate says that the step will be enough.
    """
    targets: list[np.ndarray] = []  # where each plain step would lead
    white_scores: list[np.ndarray] = []
    slow_steps, rate = 0, 1.0
    for iteration in itertools.count(1):
        if stage:
            problem.engine.log(stage, point.sums.loss or None, problem.for_checkpoint(point.beta))
        white_score = factor.whiten(point.sums.score)
        step = factor.unwhiten(white_score)
        targets.append(point.beta + step)
        white_scores.append(white_score)
        beta = extrapolated(targets, white_scores)

        if relative_step(problem.facts, point, factor, step) * (rate if unverified else 1) <= tol:
            return Solution(beta, point, factor, Outcome.CONVERGED, iteration)
        if slow_steps >= _MOST_SLOW_STEPS:
            break
        if iteration >= max_iter:
            return Solution(beta, point, factor, Outcome.PAUSED, iteration)

        trial = evaluate(beta)
        if not trial.valid:
            break
        rate = float(np.linalg.norm(factor.whiten(trial.sums.score)) / np.linalg.norm(white_score))
        if not rate < 1:
            break
        point, slow_steps = trial, slow_steps + (rate > slowest)
    return Solution(point.beta, point, factor, Outcome.PAUSED, iteration)


def extrapolated(targets: list[np.ndarray], scores: list[np.ndarray]) -> np.ndarray:
    """The mix of the last targets, with weights that add up to one, whose mix of the scores is shortest."""
    if len(targets) == 1:
        return targets[0]
    targets, scores = targets[-_MEMORY:], scores[-_MEMORY:]
    changes = np.diff(scores, axis=0)
    sizes = np.linalg.norm(changes, axis=1) + _TINY
    mix = np.linalg.lstsq(changes.T / sizes, scores[-1], rcond=_DEPENDENT)[0] / sizes
    return targets[-1] - mix @ np.diff(targets, axis=0)
