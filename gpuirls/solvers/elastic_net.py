"""The elastic net's penalty, and its minimum together with a quadratic."""

from dataclasses import dataclass

import numpy as np

from gpuirls.solvers.box import Box
from gpuirls.solvers.factor import Factor, cholesky
from gpuirls.solvers.lbfgs import lbfgs, steepest_descent
from gpuirls_kernels import cpu
from gpuirls_kernels.cpu import descent
from gpuirls_kernels.cpu.descent import Coordinates, Cycles

FORBIDDING = 1e150  # an L1 weight that holds a coefficient at zero

_STEP_RESOLUTION = 1e-8  # of the length of a step that has no penalty
_MOST_ROUNDS = 300
_CYCLES_A_ROUND = 20  # of coordinate descent, between two exact solves
_LEAST_GAIN = 1e-4  # of a cycle, against the square of the resolution: many such cycles may still add up
_MOST_QUASI_NEWTON_STEPS = 20_000


@dataclass(frozen=True)
class Penalty:
    """sum(l1 |beta| + l2 beta^2 / 2), in the solver's basis and the units of the summed loss."""

    l1: np.ndarray
    l2: np.ndarray
    box: Box | None = None  # outside which it is infinite

    @property
    def has_corners(self) -> bool:
        return bool(self.box or self.l1.any())

    def allows(self, beta: np.ndarray) -> bool:
        return self.box is None or np.array_equal(self.box.clip(beta), beta)

    def piece_of(self, beta: np.ndarray) -> np.ndarray:
        """The same for all points of one piece on which it is smooth."""
        sides = (beta - self.box.lower, self.box.upper - beta) if self.box else ()
        return np.sign(np.concatenate([beta[self.l1 > 0], *sides]))

    def coordinates(self, chosen: np.ndarray, beta: np.ndarray, score: np.ndarray, diagonal: np.ndarray) -> Coordinates:
        """As the kernels of coordinate descent take it."""
        bounds = (self.box.lower, self.box.upper) if self.box else ()
        return Coordinates(len(chosen), chosen, beta, score, diagonal, self.l1, self.l2, *bounds)

    def __call__(self, beta: np.ndarray) -> float:
        return float(self.l1 @ np.abs(beta) + self.l2 @ beta**2 / 2)

    def rise(self, start: np.ndarray, end: np.ndarray) -> float:
        """With the digits that a difference of the two values would lose."""
        return float(self.l1 @ (np.abs(end) - np.abs(start)) + self.l2 @ ((end - start) * (end + start)) / 2)

    def corners(self, beta: np.ndarray) -> np.ndarray:
        """Gives a mask of the coefficients that are at zero under the lasso, or on a bound."""
        return ((beta == 0) & (self.l1 > 0)) | (self.box.is_on_a_bound(beta) if self.box else False)

    def feasible(self, beta: np.ndarray) -> np.ndarray:
        """Gives the nearest point at which it is finite."""
        beta = np.where(self.l1 == FORBIDDING, 0.0, beta)
        return self.box.clip(beta) if self.box else beta

    def step(self, factor: Factor, beta: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Gives the proximal Newton step, which minimizes it plus the quadratic of this factored Gram and score."""
        keep, triangle = factor.keep, factor.triangle[:, factor.keep]
        gram, start = triangle.T @ triangle, self.feasible(beta)[keep]
        resolution = _STEP_RESOLUTION * float(np.linalg.norm(factor.whiten(score)))
        score_at_start = score[keep] - gram @ (start - beta[keep])
        step = np.zeros(len(beta))
        if keep.any():
            step[keep] = minimize_quadratic(gram, score_at_start, start, self.of(keep), resolution) - beta[keep]
        return step

    def l1_part(self) -> "Penalty":
        return Penalty(self.l1, np.zeros(len(self.l2)), self.box)

    def padded(self, size: int) -> "Penalty":
        """Gives the same penalty for so many parameters, of which any further ones are free."""
        spare = 0, size - len(self.l1)
        return Penalty(np.pad(self.l1, spare), np.pad(self.l2, spare), self.box and self.box.padded(size))

    def of(self, kept: np.ndarray) -> "Penalty":
        return Penalty(self.l1[kept], self.l2[kept], self.box and self.box.of(kept))


def minimize_quadratic(
    gram: np.ndarray, score: np.ndarray, beta: np.ndarray, penalty: Penalty, resolution: float
) -> np.ndarray:
    """Of the penalty plus the quadratic that has this Gram, and this score at `beta`.

    Coordinate descent finds which coefficients are at zero or on a bound, and a Cholesky solve then finishes the others
    exactly. `resolution` is the length, in the Gram's norm, of a step that no longer matters.
    """
    target, score_there, gain = beta.copy(), score.copy(), np.zeros(1)
    size, diagonal = len(beta), gram.diagonal().copy()
    has_corners, least_gain = penalty.has_corners, _LEAST_GAIN * resolution**2
    for _ in range(_MOST_ROUNDS):
        if has_corners:
            image, coordinates = np.zeros(size), penalty.coordinates(np.arange(size), target, score_there, diagonal)
            cpu.load(descent.on_gram())(coordinates, Cycles(_CYCLES_A_ROUND, least_gain, gain), size, gram, image)
            score_there = score_there - image

        # With the active coefficients' signs held, the penalty is smooth.
        active = np.flatnonzero(~penalty.corners(target))
        system = gram[np.ix_(active, active)] + np.diag(penalty.l2[active])
        pull = (score_there - penalty.l2 * target - penalty.l1 * np.sign(target))[active]
        factor = cholesky(system, np.ones(len(active), bool))
        if not (factor.keep.all() or has_corners):
            return target + _singular_step(system, pull, resolution)
        target[active], crossed = _up_to_first_corner(target[active], factor.solve(pull), penalty.of(active))
        score_there = score - gram @ (target - beta)

        downhill = steepest_descent(target, score_there - penalty.l2 * target, penalty.l1, penalty.box)
        exact = factor.keep.all() and not downhill[penalty.corners(target)].any()
        if not crossed and (exact or (has_corners and gain[0] <= least_gain)):
            break
    return target


def _up_to_first_corner(beta: np.ndarray, step: np.ndarray, penalty: Penalty) -> tuple[np.ndarray, bool]:
    """The step, cut off where a coefficient reaches zero or a bound; and whether one did."""
    box = penalty.box or Box(np.full(len(beta), -np.inf), np.full(len(beta), np.inf))
    lower = np.where((penalty.l1 > 0) & (beta > 0), np.maximum(box.lower, 0.0), box.lower)
    upper = np.where((penalty.l1 > 0) & (beta < 0), np.minimum(box.upper, 0.0), box.upper)
    shares = Box(lower, upper).reach(beta, step)
    length = shares.min(initial=1.0)
    moved = np.clip(beta + length * step, lower, upper)
    return np.where(shares == length, np.where(step > 0, upper, lower), moved), bool(length < 1)


def _singular_step(system: np.ndarray, pull: np.ndarray, resolution: float) -> np.ndarray:
    """As in Spark, a system that Cholesky cannot factor goes to a quasi-Newton method, which finds one of its solutions."""

    def evaluate(step: np.ndarray) -> tuple[float, np.ndarray]:
        remaining = pull - system @ step
        return -float(step @ (pull + remaining)) / 2, remaining

    units = 1 / np.sqrt(np.where(system.diagonal() > 0, system.diagonal(), 1.0))
    return lbfgs(evaluate, np.zeros(len(pull)), units, lambda: resolution / 10, _MOST_QUASI_NEWTON_STEPS).beta
