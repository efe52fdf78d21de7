"""The elastic net's penalty, and its minimum together with a quadratic."""

from dataclasses import dataclass

import numpy as np

from gpuirls.solvers.factor import cholesky
from gpuirls.solvers.lbfgs import lbfgs
from gpuirls_kernels import cpu
from gpuirls_kernels.cpu import descent
from gpuirls_kernels.cpu.descent import Coordinates, Cycles

_MOST_ROUNDS = 300
_CYCLES_A_ROUND = 20  # of coordinate descent, between two exact solves
_LEAST_GAIN = 1e-4  # of a cycle, against the square of the resolution: many such cycles may still add up
_MOST_QUASI_NEWTON_STEPS = 20_000


@dataclass(frozen=True)
class Penalty:
    """sum(l1 |beta| + l2 beta^2 / 2), in the solver's basis and the units of the summed loss."""

    l1: np.ndarray
    l2: np.ndarray

    def __call__(self, beta: np.ndarray) -> float:
        return float(self.l1 @ np.abs(beta) + self.l2 @ beta**2 / 2)

    def rise(self, start: np.ndarray, end: np.ndarray) -> float:
        """With the digits that a difference of the two values would lose."""
        return float(self.l1 @ (np.abs(end) - np.abs(start)) + self.l2 @ ((end - start) * (end + start)) / 2)

    def of(self, kept: np.ndarray) -> "Penalty":
        return Penalty(self.l1[kept], self.l2[kept])


def minimize_quadratic(
    gram: np.ndarray, score: np.ndarray, beta: np.ndarray, penalty: Penalty, resolution: float
) -> np.ndarray:
    """Of the penalty plus the quadratic that has this Gram, and this score at `beta`.

    Coordinate descent finds which coefficients are zero, and a Cholesky solve then finishes the others exactly.
    `resolution` is the length, in the Gram's norm, of a step that no longer matters.
    """
    target, score_there, gain = beta.copy(), score.copy(), np.zeros(1)
    size, diagonal = len(beta), gram.diagonal().copy()
    is_lasso, least_gain = penalty.l1.any(), _LEAST_GAIN * resolution**2
    for _ in range(_MOST_ROUNDS):
        if is_lasso:
            image = np.zeros(size)
            coordinates = Coordinates(size, np.arange(size), target, score_there, diagonal, penalty.l1, penalty.l2)
            cpu.load(descent.on_gram())(coordinates, Cycles(_CYCLES_A_ROUND, least_gain, gain), size, gram, image)
            score_there = score_there - image

        # With the active coefficients' signs held, the penalty is smooth.
        active = np.flatnonzero((target != 0) | (penalty.l1 == 0))
        system = gram[np.ix_(active, active)] + np.diag(penalty.l2[active])
        pull = (score_there - penalty.l2 * target - penalty.l1 * np.sign(target))[active]
        factor = cholesky(system, np.ones(len(active), bool))
        if not (factor.keep.all() or is_lasso):
            return target + _singular_step(system, pull, resolution)
        target[active], crossed = _up_to_first_zero(target[active], factor.solve(pull), penalty.l1[active] > 0)
        score_there = score - gram @ (target - beta)

        wants_in = (np.abs(score_there) > penalty.l1) & (target == 0) & (penalty.l1 > 0)
        exact = factor.keep.all() and not wants_in.any()
        if not crossed and (exact or (is_lasso and gain[0] <= least_gain)):
            break
    return target


def _up_to_first_zero(beta: np.ndarray, step: np.ndarray, has_corner: np.ndarray) -> tuple[np.ndarray, bool]:
    """The step, cut off where a coefficient reaches its penalty's corner; and whether one did."""
    crossing = has_corner & (beta * (beta + step) < 0)
    shares = np.where(crossing, -beta / step, 1.0)
    length = shares.min(initial=1.0)
    return np.where(crossing & (shares == length), 0.0, beta + length * step), bool(crossing.any())


def _singular_step(system: np.ndarray, pull: np.ndarray, resolution: float) -> np.ndarray:
    """As in Spark, a system that Cholesky cannot factor goes to a quasi-Newton method, which finds one of its solutions."""

    def evaluate(step: np.ndarray) -> tuple[float, np.ndarray]:
        remaining = pull - system @ step
        return -float(step @ (pull + remaining)) / 2, remaining

    units = 1 / np.sqrt(np.where(system.diagonal() > 0, system.diagonal(), 1.0))
    return lbfgs(evaluate, np.zeros(len(pull)), units, lambda: resolution / 10, _MOST_QUASI_NEWTON_STEPS).beta
