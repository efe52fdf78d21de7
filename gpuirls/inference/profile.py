"""Profile-likelihood limits. With a coefficient held t standard errors from its estimate, and the others refitted,

    z(t) = sqrt(2 (loss(t) - loss(0)) / dispersion)

A limit is where z reaches the critical value. z is nearly t itself, so Newton's method finds it in a few refits. Those of
all the limits run side by side.
"""

import numpy as np

from gpuirls.solvers.batch import Sweeps, batches
from gpuirls.solvers.batch.descent import quasi_newton
from gpuirls.solvers.irls import Solution
from gpuirls.solvers.problem import Problem

_MOST_REFITS = 60
_LONGEST_STRIDE = 2.0  # times t, where z is so flat that Newton's step would go further
_LAST_STEP = 1e-5  # of t. Newton's error after it is about its square.


def profile_limits(
    problem: Problem, solution: Solution, batch: Sweeps, dispersion: float, critical_value: float, enough: float
) -> np.ndarray:
    """A row for each of the user's coefficients, with NaN where there is none. `enough` is a decrement."""
    root = solution.factor.full_root
    by_coefficient = problem.to_user(root.T).T  # each one's change, for a step along each whitened axis
    estimated = np.flatnonzero(solution.factor.keep)
    errors = np.linalg.norm(by_coefficient[estimated], axis=1)
    axes = by_coefficient[estimated] / errors[:, None]
    signed_axes = np.concatenate([-axes, axes])

    least = solution.point.sums.loss - solution.factor.solve(solution.point.sums.score) @ solution.point.sums.score / 2
    distances = []
    for members in batches(problem.engine, len(signed_axes), "limits"):
        own = signed_axes[members]
        moves = own @ root.T  # that change the coefficient, with the others following as in the quadratic
        roots = root - moves[:, :, None] * own[:, None]  # which span the moves that leave it as it is
        search = _Search(batch, solution.beta, np.sqrt(dispersion) * moves, roots, critical_value)
        distances.append(search.run(least, dispersion, enough))

    limits = np.full((problem.size, 2), np.nan)
    spans = np.concatenate(distances).reshape(2, -1).T * [-1, 1] * (np.sqrt(dispersion) * errors)[:, None]
    limits[estimated] = problem.to_user(solution.beta)[estimated, None] + spans
    return limits


class _Search:
    """For each limit, t is kept between one point that is known to lie inside and any that is known to lie outside."""

    def __init__(self, batch: Sweeps, beta: np.ndarray, moves: np.ndarray, roots: np.ndarray, goal: float) -> None:
        count = len(moves)
        self._batch, self._moves, self._roots, self._goal = batch, moves, roots, goal
        self._inside, self._outside = np.zeros(count), np.full(count, np.inf)
        self._last_t, self._last_beta = np.zeros(count), np.tile(beta, (count, 1))  # of the last refit that settled
        self._t = np.full(count, float(goal))

    def run(self, least: float, dispersion: float, enough: float) -> np.ndarray:
        found, live = np.full(len(self._t), np.nan), np.arange(len(self._t))
        for _ in range(_MOST_REFITS):
            start = self._last_beta[live] + (self._t - self._last_t)[live, None] * self._moves[live]
            refit = quasi_newton(self._batch, start, self._roots[live], enough)
            good, lost = live[refit.settled], live[~refit.settled]
            self._t[lost] = (self._t[lost] + self._last_t[lost]) / 2  # as when the start has left the model's domain
            self._last_t[good], self._last_beta[good] = self._t[good], refit.beta[refit.settled]

            z = np.sqrt(np.maximum(2 * (refit.least_loss[refit.settled] - least) / dispersion, 0.0))
            slopes = -np.einsum("kj,kj->k", refit.sums.score[refit.settled], self._moves[good]) / (dispersion * z)
            done = good[self._step(good, z, slopes)]
            found[done], live = self._t[done], np.setdiff1d(live, done)
            if not len(live):
                break
        return found

    def _step(self, which: np.ndarray, z: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Newton's, or a bisection where that would leave the bracket. Gives a mask of those that have arrived."""
        t = self._t[which]
        inside = self._inside[which] = np.where(z < self._goal, t, self._inside[which])
        outside = self._outside[which] = np.where(z < self._goal, self._outside[which], t)
        newton, furthest = t + (self._goal - z) / slopes, np.minimum(outside, _LONGEST_STRIDE * t)
        is_safe = (inside <= newton) & (newton <= furthest)
        self._t[which] = np.where(is_safe, newton, np.minimum((inside + outside) / 2, furthest))
        return is_safe & (np.abs(newton - t) <= _LAST_STEP * t)
