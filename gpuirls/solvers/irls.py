"""Chen's distributed IRLS, with step control."""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpuirls.backends.protocol import Gram
from gpuirls.errors import DataError
from gpuirls.solvers.factor import Factor
from gpuirls.solvers.problem import Point, Problem

_EPSILON = float(np.finfo(float).eps)


class Outcome(enum.Enum):
    CONVERGED = "converged"
    EXHAUSTED = "it reached max_iter"
    STUCK = "no step improves the fit, so the optimum may lie on the edge of the link's domain"
    SINGULAR = "the weights vanish on every row that informs some coefficients"
    SEPARATED = "some coefficients go to infinity"
    NO_SCALE = "the scale goes to zero, as the data fit a plane exactly, so the likelihood has no maximum"
    PAUSED = "paused"


@dataclass(frozen=True)
class Solution:
    beta: np.ndarray
    point: Point  # the last sums: within the tolerance of `beta`, if it converged
    factor: Factor
    outcome: Outcome
    iterations: int
    direction: np.ndarray | None = None  # of separation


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
    if not point.valid:
        raise DataError("The start puts some rows outside the range of the model. Give another start=, or none.")
    factor, decrements = problem.factorize(point), []
    for iteration in range(1, max_iter + 2):
        allowed = problem.allowed(len(point.beta))
        if (
            problem.aliased is not None and point.beta[~allowed].any()
        ):  # an aliased column's coefficient is zero, whatever the start said
            point = problem.evaluate(point.beta * allowed, gram)
            factor = problem.factorize(point)
        if stage:
            problem.engine.log(stage, point.sums.loss, point.beta if problem.engine.step == 1 else None)

        # Step 3: solve the weighted least squares for the increment, and check convergence.
        step = factor.solve(point.sums.score)
        decrements.append(float(step @ point.sums.score))
        settled = distance(problem, point, factor, step) <= tol or _at_rounding(point, decrements, tol)
        direction = problem.runaway(point, step, 0.0 if settled else decrements[-1])
        if direction is not None:
            return Solution(point.beta, point, factor, Outcome.SEPARATED, iteration, direction)
        if settled:
            outcome = Outcome.CONVERGED if (factor.keep == allowed).all() else Outcome.SINGULAR
            return Solution(point.beta + step, point, factor, outcome, min(iteration, max_iter))
        if iteration > max_iter:
            break
        if pause and pause(point, decrements[-1]):
            return Solution(point.beta + step, point, factor, Outcome.PAUSED, iteration)

        # Steps 1 and 2: every worker computes its share of X'WX and of the score, and they are aggregated.
        following = _advance(problem, point, step, Gram.NONE if problem.linear else gram)
        if following is None:
            return Solution(point.beta, point, factor, Outcome.STUCK, iteration)
        point = following
        factor = factor if problem.linear else problem.factorize(point)
    return Solution(point.beta, point, factor, Outcome.EXHAUSTED, max_iter)


def distance(problem: Problem, point: Point, factor: Factor, step: np.ndarray) -> float:
    """The step's largest share of any coefficient, or of its standard error if that is larger. Zero within rounding."""
    count, beta = point.sums.count, np.abs(point.beta[factor.keep])
    size = factor.norms[factor.keep] * (beta + problem.unit)
    rounding = 2 * _EPSILON * (math.sqrt(size @ size) + math.sqrt(factor.inflation * point.spread))
    if abs(step @ point.sums.score) <= rounding**2:
        return point.drift
    noise = np.sqrt(factor.variances * point.spread)  # the standard errors of a single observation
    if problem.newton:  # the step itself will finish the coefficients; it need only leave the weights unchanged
        yardstick = np.minimum(noise, problem.unit or np.inf)
    else:  # a coefficient far larger than the noise, such as a shifted response's intercept, earns no extra slack
        yardstick = np.maximum(np.minimum(beta, noise), noise / math.sqrt(max(count, 1.0)))
    return max(float((np.abs(step[factor.keep]) / yardstick).max()), point.drift)


def _at_rounding(point: Point, decrements: list[float], tol: float) -> bool:
    """Whether the steps are a vanishing share of a standard error, and have stopped shrinking."""
    stalled = len(decrements) > 5 and min(decrements[-5:]) >= min(decrements[:-5])
    return stalled and decrements[-1] <= 1e-10 * point.spread / point.sums.count and point.drift <= np.sqrt(tol)


def _advance(problem: Problem, point: Point, step: np.ndarray, gram: Gram) -> Point | None:
    """The next point: the step, shortened until it stays in the domain and improves the fit."""
    slope, length = float(step @ point.sums.score), 1.0
    for attempt in range(330):
        beta = point.beta + length * step
        if attempt and (beta == point.beta).all():
            break
        trial = problem.evaluate(beta, Gram.NONE if attempt else gram)
        if trial.valid and (problem.monotone or _improves(point, trial, length * step, length * slope, attempt)):
            if not (attempt and gram):
                return trial
            if (again := problem.evaluate(beta, gram)).valid:
                return replace(again, drift=max(again.drift, trial.drift))
        length *= 0.5 if attempt < 6 else 0.1
    return None


def _improves(point: Point, trial: Point, step: np.ndarray, slope: float, attempt: int) -> bool:
    overshot = step @ trial.sums.score < -0.8 * slope
    if point.loss is None or trial.loss is None:
        return not overshot or attempt >= 4
    fall = point.loss - trial.loss
    # Near the solution the loss is rounding noise, so the score decides.
    noise = 1e-9 * abs(point.loss) + 1e-9 * min(1.0, point.spread) + 1e-13 * point.sums.count * (point.spread < 1e-6)
    return fall >= 0.05 * slope > noise or (fall >= -noise and not overshot)
