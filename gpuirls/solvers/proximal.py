"""Elastic-net fits: proximal Newton steps on a curvature that is reused while it serves, or OWL-QN with none.

A proximal descent is a generator, which yields the coefficients that it wants swept. So several can share each sweep.
"""

import functools
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from gpuirls.backends.request import Gram
from gpuirls.solvers.anderson import extrapolated
from gpuirls.solvers.coordinate_descent import Quadratic
from gpuirls.solvers.curvature import Curvature
from gpuirls.solvers.elastic_net import Penalty
from gpuirls.solvers.lbfgs import lbfgs
from gpuirls.solvers.line_search import OVERSHOOT, is_acceptable
from gpuirls.solvers.problem import Point, Problem

_ROUNDING = 1e-14  # of the fitted values
_TINY = 1e-150  # stands in for a length of zero, and can still be squared

_SLOW_RATE = 0.2  # a step above this share of the last counts against the curvature
_TRUSTED_RATE = 0.1  # the least share of a step that is taken to remain after it
_STALLED_STEPS = 4  # without a new shortest one
_STALLED_SIZE = 1e3  # times the resolution
_MOST_HALVINGS = 60  # by then a step is lost in rounding
_LOSS_NOISE = 1e-11  # of the objective
_QUASI_NEWTON_ITERATIONS = 5000

Log: TypeAlias = Callable[[str, float, np.ndarray], None]  # of a stage's name, the objective and the coefficients


class Optimum(NamedTuple):
    beta: np.ndarray
    point: Point  # the last that was swept, one short step from `beta`
    converged: bool
    iterations: int


Descent: TypeAlias = Generator[np.ndarray, Point, Optimum]


def _resolution(point: Point, norms: np.ndarray, tol: float) -> float:
    """The length, in the Gram's norm, of a step that no longer matters."""
    return tol * np.sqrt(point.residual_squares) + _ROUNDING * float(np.linalg.norm(norms * point.beta)) + _TINY


class _Secants:
    """The latest steps under one quadratic and one pattern of signs, among which the step is a smooth map."""

    def __init__(self) -> None:
        self._quadratic: Quadratic | None = None
        self._targets: list[np.ndarray] = []
        self._steps: list[np.ndarray] = []

    def __len__(self) -> int:
        return len(self._steps)

    def improve(self, quadratic: Quadratic, target: np.ndarray, step: np.ndarray, penalty: Penalty) -> np.ndarray:
        """The target, corrected by Anderson's method where that keeps its signs, and its place on any bounds."""

        def has_its_signs(beta: np.ndarray) -> bool:
            return np.array_equal(penalty.piece_of(beta), penalty.piece_of(target))

        if quadratic is not self._quadratic or not has_its_signs(self._targets[-1]):
            self._quadratic, self._targets, self._steps = quadratic, [], []
        self._targets.append(target)
        self._steps.append(step)
        corrected = extrapolated(self._targets, self._steps)
        return corrected if has_its_signs(corrected) else target


def proximal_newton(curvature: Curvature, penalty: Penalty, point: Point, log: Log) -> Descent:
    options, secants = curvature.problem.engine.options, _Secants()
    sizes = [np.inf]  # of the steps
    for iteration in range(1, options.max_iter + 1):
        log("proximal", point.sums.loss + penalty(point.beta), point.beta)
        quadratic = curvature.quadratic
        norms = np.sqrt(np.abs(quadratic.diagonal) + penalty.l2)
        resolution = _resolution(point, norms, options.tol)
        target = curvature.target(point, penalty, resolution)

        step = norms * (target - point.beta)
        sizes.append(float(np.abs(step).max()))
        rate, corrected = sizes[-1] / sizes[-2], secants.improve(quadratic, target, step, penalty)
        remaining = sizes[-1] * (np.clip(rate, _TRUSTED_RATE, 1.0) if len(secants) > 1 else 1.0)
        if remaining <= resolution or _has_stalled(sizes, resolution):
            return Optimum(target, point, True, iteration)

        curvature.slow_steps += rate > _SLOW_RATE
        trial = None if corrected is target else (yield from _advance(curvature, penalty, point, corrected, 1))
        trial = trial or (yield from _advance(curvature, penalty, point, target, _MOST_HALVINGS))
        if trial is None:
            break
        point = trial
        curvature.reached(point, iteration)
    return Optimum(point.beta, point, False, iteration)


def _advance(
    curvature: Curvature, penalty: Penalty, point: Point, target: np.ndarray, trials: int
) -> Generator[np.ndarray, Point, Point | None]:
    """Halves the step until the objective falls."""
    step, before = target - point.beta, point.sums.loss + penalty(point.beta)
    promised = point.sums.score @ step - penalty.rise(point.beta, target)
    for length in 0.5 ** np.arange(trials):
        beta, gram = target if length == 1 else point.beta + length * step, curvature.wanted
        trial = curvature.problem.evaluate(beta, gram) if gram else (yield beta)
        if trial.valid:
            fall, noise = before - trial.sums.loss - penalty(beta), _LOSS_NOISE * abs(before) + _TINY**2
            # Only a fall that is lost in noise leaves the score to decide, which takes a product with the Gram.
            is_clear = is_acceptable(fall, length * promised, noise, overshot=True)
            if is_clear or is_acceptable(fall, length * promised, noise, _overshot(curvature, point, trial, step)):
                return trial
            if curvature.problem.facts.linear and trials > 1:  # it is its quadratic, so only rounding can be at fault
                return trial
        curvature.slow_steps += 1
    return None


def _overshot(curvature: Curvature, point: Point, trial: Point, step: np.ndarray) -> bool:
    return bool(
        (point.sums.score - trial.sums.score) @ step > (1 + OVERSHOOT) * curvature.quadratic.squared_length(step)
    )


def _has_stalled(sizes: list[float], resolution: float) -> bool:
    """Whether rounding keeps steps that are nearly small enough from shrinking."""
    earlier, latest = sizes[1:-_STALLED_STEPS], sizes[-_STALLED_STEPS:]
    return len(earlier) > 1 and latest[-1] <= _STALLED_SIZE * resolution and min(latest) >= min(earlier)


def side_by_side(descents: Sequence[Descent], sweep: Callable[[dict[int, np.ndarray]], list[Point]]) -> list[Optimum]:
    """`sweep` takes the coefficients that each descent is waiting on, by its place, and gives their points."""
    optima: dict[int, Optimum] = {}
    answers: dict[int, Point | None] = dict.fromkeys(range(len(descents)))
    while answers:
        waiting = {}
        for place, point in answers.items():
            try:
                waiting[place] = next(descents[place]) if point is None else descents[place].send(point)
            except StopIteration as end:
                optima[place] = end.value
        answers = dict(zip(waiting, sweep(waiting), strict=True)) if waiting else {}
    return [optima[place] for place in range(len(descents))]


def quasi_newton(problem: Problem, diagonal: np.ndarray, penalty: Penalty, point: Point, log: Log) -> Optimum:
    """Score-only sweeps, so that nothing of size p^2 exists. `diagonal` is about that of the Gram."""
    options, latest = problem.engine.options, point
    norms = np.sqrt(diagonal + penalty.l2)
    # Powers of two, so that the start and its sums survive the change of units exactly.
    units = np.ldexp(1.0, -np.round(np.log2(np.where(norms > 0, norms, 1.0))).astype(int))

    def point_at(beta: np.ndarray) -> Point:
        nonlocal latest
        latest = latest if np.array_equal(beta, latest.beta) else problem.evaluate(beta, Gram.NONE)
        return latest

    def smooth_part(beta: np.ndarray) -> tuple[float, np.ndarray]:
        there = point_at(beta)
        loss = there.sums.loss + penalty.l2 @ beta**2 / 2 if there.valid else np.inf
        return loss, there.sums.score - penalty.l2 * beta

    def resolution() -> float:
        return _resolution(latest, norms, options.tol)

    max_iter = options.limit(_QUASI_NEWTON_ITERATIONS)
    found = lbfgs(
        smooth_part, point.beta, units, resolution, max_iter, penalty.l1, functools.partial(log, "l-bfgs"), penalty.box
    )
    return Optimum(found.beta, point_at(found.beta), found.converged, found.iterations)
