"""Elastic-net fits: coordinate descent on a Gram that is reused for as long as it serves, or OWL-QN with no Gram."""

from dataclasses import dataclass

import numpy as np

from gpuirls.backends.protocol import Gram
from gpuirls.solvers.factor import cholesky
from gpuirls.solvers.lbfgs import lbfgs
from gpuirls.solvers.problem import Point, Problem
from gpuirls_kernels import cpu
from gpuirls_kernels.code import Code


@dataclass(frozen=True)
class Penalty:
    """sum(l1 |beta| + l2 beta^2 / 2), in the solver's basis and the units of the summed loss."""

    l1: np.ndarray
    l2: np.ndarray

    def __call__(self, beta: np.ndarray) -> float:
        return float(self.l1 @ np.abs(beta) + self.l2 @ beta**2 / 2)


@dataclass(frozen=True)
class Optimum:
    beta: np.ndarray
    point: Point  # within the tolerance of `beta`
    converged: bool
    iterations: int


def minimize_quadratic(
    gram: np.ndarray, score: np.ndarray, beta: np.ndarray, penalty: Penalty, enough: float
) -> np.ndarray:
    """Of the penalty plus the quadratic that has this Gram, and this score at `beta`.

    Coordinate descent finds which coefficients are zero, and a Cholesky solve then finishes the others exactly.
    """
    target, left, gain = beta.copy(), score.copy(), np.zeros(1)
    for _ in range(300):
        if penalty.l1.any():
            cpu.load(Code("cpu.descent.cycles"))(
                len(beta), gram, penalty.l1, penalty.l2, target, left, 20, 1e-4 * enough**2, gain
            )
        active = np.flatnonzero((target != 0) | (penalty.l1 == 0))
        system = gram[np.ix_(active, active)] + np.diag(penalty.l2[active])
        pull = (left - penalty.l2 * target - penalty.l1 * np.sign(target))[active]
        factor = cholesky(system, np.ones(len(active), bool))
        if not (factor.keep.all() or penalty.l1.any()):
            return target + _singular_step(system, pull, enough)
        step, own = factor.solve(pull), target[active]
        crossing = (penalty.l1[active] > 0) & (own * (own + step) < 0)
        shares = np.where(crossing, -own / step, 1.0)
        length = shares.min(initial=1.0)
        target[active] = np.where(crossing & (shares == length), 0.0, own + length * step)
        left = score - gram @ (target - beta)
        exact = (
            factor.keep.all()
            and not crossing.any()
            and not (np.abs(left) > penalty.l1)[(target == 0) & (penalty.l1 > 0)].any()
        )
        if exact or (penalty.l1.any() and gain[0] <= 1e-4 * enough**2 and not crossing.any()):
            break
    return target


def _singular_step(system: np.ndarray, pull: np.ndarray, enough: float) -> np.ndarray:
    """As in Spark, a system that Cholesky cannot factor goes to a quasi-Newton method, which finds one of its solutions."""

    def evaluate(step: np.ndarray) -> tuple[float, np.ndarray]:
        left = pull - system @ step
        return -float(step @ (pull + left)) / 2, left

    units = 1 / np.sqrt(np.where(system.diagonal() > 0, system.diagonal(), 1.0))
    return lbfgs(evaluate, np.zeros(len(pull)), units, lambda: enough / 10, 20_000).beta


def _resolution(point: Point, norms: np.ndarray, tol: float) -> float:
    """The length, in the Gram's norm, of a step that no longer matters."""
    return tol * np.sqrt(point.spread) + 1e-14 * float(np.linalg.norm(norms * point.beta)) + 1e-150


class ProximalNewton:
    """Keeps its curvature from one penalty to the next, and corrects it by each step's secant (BFGS)."""

    def __init__(self, problem: Problem, gram: np.ndarray | None = None) -> None:
        self.problem, self.gram = problem, gram
        self.cheap = not (problem.engine.large or problem.linear)

    def solve(self, penalty: Penalty, point: Point, resumable: bool) -> Optimum:
        problem, options, sizes = self.problem, self.problem.engine.options, [np.inf]
        if self.gram is None:
            point = problem.evaluate(point.beta, Gram.EXACT) if point.sums.gram is None else point
            self.gram = point.sums.gram
        for iteration in range(1, options.max_iter + 1):
            assert self.gram is not None
            problem.engine.log("proximal", point.sums.loss + penalty(point.beta), point.beta if resumable else None)
            norms = np.sqrt(np.abs(self.gram.diagonal()) + penalty.l2)
            enough = _resolution(point, norms, options.tol)
            target = minimize_quadratic(self.gram, point.sums.score, point.beta, penalty, enough)
            sizes.append(float(np.abs(norms * (target - point.beta)).max()))
            if sizes[-1] <= enough or (
                len(sizes) > 6 and sizes[-1] <= 1e3 * enough and min(sizes[-4:]) >= min(sizes[:-4])
            ):
                return Optimum(target, point, True, iteration)
            fresh = self.cheap or (not problem.linear and sizes[-1] > 0.2 * sizes[-2])
            if (
                trial := self._advance(
                    penalty,
                    point,
                    target,
                    Gram.ROUGH if fresh and not self.cheap else Gram.EXACT if fresh else Gram.NONE,
                )
            ) is None:
                break
            self._learn(point, trial)
            point = trial
        return Optimum(point.beta, point, False, iteration)

    def _advance(self, penalty: Penalty, point: Point, target: np.ndarray, gram: Gram) -> Point | None:
        step, before = target - point.beta, point.sums.loss + penalty(point.beta)
        promised = point.sums.score @ step + penalty(point.beta) - penalty(target)
        for length in 0.5 ** np.arange(60):
            trial = self.problem.evaluate(target if length == 1 else point.beta + length * step, gram)
            fall, noise = before - trial.sums.loss - penalty(trial.beta), 1e-11 * abs(before) + 1e-300
            bend = (point.sums.score - trial.sums.score) @ step / length
            overshot = length * bend > 1.8 * step @ self.gram @ step
            if trial.valid and (
                self.problem.linear or fall >= 0.05 * length * promised > noise or (fall >= -noise and not overshot)
            ):
                return trial
        return None

    def _learn(self, point: Point, trial: Point) -> None:
        if trial.sums.gram is not None:
            self.gram = trial.sums.gram
        elif not self.problem.linear and self.gram is not None:
            step, change = trial.beta - point.beta, point.sums.score - trial.sums.score
            expected = self.gram @ step
            if 0.1 * (step @ expected) < step @ change < 10 * (step @ expected):
                self.gram = (
                    self.gram
                    + np.outer(change, change / (step @ change))
                    - np.outer(expected, expected / (step @ expected))
                )


class QuasiNewton:
    """Score-only sweeps, so that nothing of size p^2 exists. `diagonal` is about that of the Gram."""

    def __init__(self, problem: Problem, diagonal: np.ndarray) -> None:
        self.problem, self.diagonal = problem, diagonal

    def solve(self, penalty: Penalty, point: Point, resumable: bool) -> Optimum:
        engine, latest = self.problem.engine, point
        norms = np.sqrt(self.diagonal + penalty.l2)
        # Powers of two, so that the start and its sums survive the change of units exactly.
        units = np.ldexp(1.0, -np.round(np.log2(np.where(norms > 0, norms, 1.0))).astype(int))

        def at(beta: np.ndarray) -> Point:
            nonlocal latest
            latest = latest if np.array_equal(beta, latest.beta) else self.problem.evaluate(beta, Gram.NONE)
            return latest

        def evaluate(beta: np.ndarray) -> tuple[float, np.ndarray]:
            sums = at(beta).sums
            return sums.loss + penalty.l2 @ beta**2 / 2 if latest.valid else np.inf, sums.score - penalty.l2 * beta

        found = lbfgs(
            evaluate, point.beta, units, lambda: _resolution(latest, norms, engine.options.tol), engine.options.limit(5000),
            penalty.l1, lambda loss, beta: engine.log("l-bfgs", loss, beta if resumable else None),
        )  # fmt: skip
        return Optimum(found.beta, at(found.beta), found.converged, found.iterations)
