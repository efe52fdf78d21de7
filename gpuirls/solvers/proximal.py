"""Elastic-net fits: proximal Newton steps on a Gram that is reused for as long as it serves, or OWL-QN with no Gram."""

from typing import NamedTuple

import numpy as np

from gpuirls.backends.request import Gram
from gpuirls.solvers.elastic_net import Penalty, minimize_quadratic
from gpuirls.solvers.lbfgs import lbfgs
from gpuirls.solvers.line_search import OVERSHOOT, is_acceptable
from gpuirls.solvers.problem import Point, Problem

_ROUNDING = 1e-14  # of the fitted values
_TINY = 1e-150  # stands in for a length of zero, and can still be squared

_SLOW_RATE = 0.2  # a step above this share of the last calls for a new Gram
_STALLED_STEPS = 4  # without a new shortest one
_STALLED_SIZE = 1e3  # times the resolution
_MOST_HALVINGS = 60  # by then a step is lost in rounding
_LOSS_NOISE = 1e-11  # of the objective
_TRUSTED_SECANT = 10  # a secant whose curvature differs from the Gram's by more than this factor is not learnt from
_QUASI_NEWTON_ITERATIONS = 5000


class Optimum(NamedTuple):
    beta: np.ndarray
    point: Point  # within the tolerance of `beta`
    converged: bool
    iterations: int


def _resolution(point: Point, norms: np.ndarray, tol: float) -> float:
    """The length, in the Gram's norm, of a step that no longer matters."""
    return tol * np.sqrt(point.residual_squares) + _ROUNDING * float(np.linalg.norm(norms * point.beta)) + _TINY


class ProximalNewton:
    """Keeps its curvature from one penalty to the next, and corrects it by each step's secant (BFGS)."""

    gram: np.ndarray

    def __init__(self, problem: Problem, gram: np.ndarray | None = None) -> None:
        """Without a `gram`, the first point's is used."""
        self.problem, self._has_gram = problem, gram is not None
        if gram is not None:
            self.gram = gram

    def solve(self, penalty: Penalty, point: Point, resumable: bool) -> Optimum:
        """A `resumable` fit offers its iterates to a checkpoint."""
        problem, options = self.problem, self.problem.engine.options
        if not self._has_gram:
            point = problem.evaluate(point.beta, Gram.EXACT) if point.sums.gram is None else point
            self.gram, self._has_gram = point.sums.known_gram, True
        sizes = [np.inf]  # of the steps
        for iteration in range(1, options.max_iter + 1):
            problem.engine.log("proximal", point.sums.loss + penalty(point.beta), point.beta if resumable else None)
            norms = np.sqrt(np.abs(self.gram.diagonal()) + penalty.l2)
            resolution = _resolution(point, norms, options.tol)
            target = minimize_quadratic(self.gram, point.sums.score, point.beta, penalty, resolution)
            sizes.append(float(np.abs(norms * (target - point.beta)).max()))
            if sizes[-1] <= resolution or _has_stalled(sizes, resolution):
                return Optimum(target, point, True, iteration)

            trial = self._advance(penalty, point, target, self._next_gram(slow=sizes[-1] > _SLOW_RATE * sizes[-2]))
            if trial is None:
                break
            self._learn(point, trial)
            point = trial
        return Optimum(point.beta, point, False, iteration)

    def _next_gram(self, slow: bool) -> Gram:
        facts = self.problem.facts
        if facts.linear:
            return Gram.NONE
        if not self.problem.engine.is_large(facts.predictors):
            return Gram.EXACT
        return Gram.ROUGH if slow else Gram.NONE

    def _advance(self, penalty: Penalty, point: Point, target: np.ndarray, gram: Gram) -> Point | None:
        step, before = target - point.beta, point.sums.loss + penalty(point.beta)
        promised = point.sums.score @ step + penalty(point.beta) - penalty(target)
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            trial = self.problem.evaluate(target if length == 1 else point.beta + length * step, gram)
            if not trial.valid:
                continue
            fall = before - trial.sums.loss - penalty(trial.beta)
            overshot = (point.sums.score - trial.sums.score) @ step > (1 + OVERSHOOT) * step @ self.gram @ step
            noise = _LOSS_NOISE * abs(before) + _TINY**2
            if self.problem.facts.linear or is_acceptable(fall, length * promised, noise, overshot):
                return trial
        return None

    def _learn(self, point: Point, trial: Point) -> None:
        """G + y y' / s'y - G s s'G / s'Gs, for the step s and the gradient's change y."""
        if trial.sums.gram is not None:
            self.gram = trial.sums.gram
        elif not self.problem.facts.linear:
            step, change = trial.beta - point.beta, point.sums.score - trial.sums.score
            expected_change = self.gram @ step
            seen, expected = step @ change, step @ expected_change
            if expected / _TRUSTED_SECANT < seen < expected * _TRUSTED_SECANT:
                gained, lost = np.outer(change, change / seen), np.outer(expected_change, expected_change / expected)
                self.gram = self.gram + gained - lost


def _has_stalled(sizes: list[float], resolution: float) -> bool:
    """Whether rounding keeps steps that are nearly small enough from shrinking."""
    earlier, latest = sizes[1:-_STALLED_STEPS], sizes[-_STALLED_STEPS:]
    return len(earlier) > 1 and latest[-1] <= _STALLED_SIZE * resolution and min(latest) >= min(earlier)


class QuasiNewton:
    """Score-only sweeps, so that nothing of size p^2 exists. `diagonal` is about that of the Gram."""

    def __init__(self, problem: Problem, diagonal: np.ndarray) -> None:
        self.problem, self.diagonal = problem, diagonal

    def solve(self, penalty: Penalty, point: Point, resumable: bool) -> Optimum:
        engine, latest = self.problem.engine, point
        norms = np.sqrt(self.diagonal + penalty.l2)
        # Powers of two, so that the start and its sums survive the change of units exactly.
        units = np.ldexp(1.0, -np.round(np.log2(np.where(norms > 0, norms, 1.0))).astype(int))

        def point_at(beta: np.ndarray) -> Point:
            nonlocal latest
            latest = latest if np.array_equal(beta, latest.beta) else self.problem.evaluate(beta, Gram.NONE)
            return latest

        def smooth_part(beta: np.ndarray) -> tuple[float, np.ndarray]:
            there = point_at(beta)
            loss = there.sums.loss + penalty.l2 @ beta**2 / 2 if there.valid else np.inf
            return loss, there.sums.score - penalty.l2 * beta

        def resolution() -> float:
            return _resolution(latest, norms, engine.options.tol)

        def log(objective: float, beta: np.ndarray) -> None:
            engine.log("l-bfgs", objective, beta if resumable else None)

        max_iter = engine.options.limit(_QUASI_NEWTON_ITERATIONS)
        found = lbfgs(smooth_part, point.beta, units, resolution, max_iter, penalty.l1, log)
        return Optimum(found.beta, point_at(found.beta), found.converged, found.iterations)
