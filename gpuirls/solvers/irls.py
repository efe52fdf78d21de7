"""Chen's distributed IRLS, with step control."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpuirls.backends.request import Gram
from gpuirls.errors import DataError
from gpuirls.solvers.convergence import has_stalled, relative_step
from gpuirls.solvers.factor import Factor
from gpuirls.solvers.line_search import advance
from gpuirls.solvers.problem import Point, Problem
from gpuirls.solvers.separation import separating_direction


class Outcome(enum.Enum):
    CONVERGED = "converged"
    EXHAUSTED = "it reached max_iter"
    STUCK = "no step improves the fit, so the optimum may lie on the edge of the link's domain"
    SINGULAR = "the weights vanish on every row that informs some coefficients"
    SEPARATED = "some coefficients go to infinity"
    NO_SCALE = "the scale goes to zero, as the data fit a plane exactly, so the likelihood has no maximum"
    UNSOLVED = "the absorbed effects could not be solved for, as their levels are too weakly connected"
    SADDLE = "it has reached a saddle of the likelihood, and not a maximum. Give another start="
    BOUNDARY = "the likelihood is greatest on the edge of the model"
    PAUSED = "paused"


@dataclass(frozen=True)
class Solution:
    beta: np.ndarray
    point: Point  # the last sums: within the tolerance of `beta`, if it converged
    factor: Factor
    outcome: Outcome
    iterations: int
    direction: np.ndarray | None = None  # of separation

    def after(self, earlier_iterations: int) -> "Solution":
        return replace(self, iterations=self.iterations + earlier_iterations)


def irls(
    problem: Problem,
    point: Point,
    tol: float,
    max_iter: int,
    stage: str | None = "irls",
    gram: Gram = Gram.EXACT,
    pause: Callable[[Point, float], bool] | None = None,
) -> Solution:
    """From step 0, the initial `point`. The loop ends early at a point where `pause(point, decrement)` is true."""
    if (problem.box or problem.penalty) and not np.array_equal(beta := problem.feasible(point.beta), point.beta):
        point = problem.evaluate(beta, gram)
    if not point.valid:
        raise DataError("The start puts some rows outside the range of the model. Give another start=, or none.")
    facts, factor = problem.facts, problem.factorize(point)
    decrements: list[float] = []
    for iteration in range(1, max_iter + 2):  # the last turn only checks the last step
        point, factor = _without_aliased(problem, point, factor, gram)
        if stage:
            problem.engine.log(stage, point.sums.loss, problem.for_checkpoint(point.beta))

        # Step 3: solve the weighted least squares for the increment, and check convergence.
        step = problem.step(point, factor)
        decrement = float(step @ point.sums.score) - problem.l1_rise(point.beta, step)
        decrements.append(decrement)
        settled = relative_step(facts, point, factor, step) <= tol or has_stalled(point, decrements, tol)
        direction = separating_direction(problem, step, 0.0 if settled else decrement)
        if direction is not None:
            return Solution(point.beta, point, factor, Outcome.SEPARATED, iteration, direction)
        if settled:
            outcome = Outcome.CONVERGED if (factor.keep == problem.allowed(len(step))).all() else Outcome.SINGULAR
            return Solution(point.beta + step, point, factor, outcome, min(iteration, max_iter))
        if iteration > max_iter:
            break
        if pause and pause(point, decrement):
            return Solution(point.beta + step, point, factor, Outcome.PAUSED, iteration)

        # Steps 1 and 2: every worker computes its share of X'WX and of the score, and they are aggregated.
        following = advance(problem, point, step, Gram.NONE if facts.linear else gram)
        if following is None:
            return Solution(point.beta, point, factor, Outcome.STUCK, iteration)
        point, factor = following, factor if facts.linear else problem.factorize(following)
    return Solution(point.beta, point, factor, Outcome.EXHAUSTED, max_iter)


def _without_aliased(problem: Problem, point: Point, factor: Factor, gram: Gram) -> tuple[Point, Factor]:
    """An aliased column's coefficient is zero, whatever the start said."""
    if problem.aliased is not None and point.beta[~(allowed := problem.allowed(len(point.beta)))].any():
        point = problem.evaluate(point.beta * allowed, gram)
        return point, problem.factorize(point)
    return point, factor
