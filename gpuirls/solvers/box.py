"""Bounds on coefficients, and Newton's step within them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from gpuirls.solvers.factor import Factor

LOWER, FREE, UPPER = -1, 0, 1  # where a coefficient is held

_CHANCES = 3  # exchanges of whole sets that may fail to lessen the trouble, before they are made one at a time
_MOST_EXCHANGES_FOR_EACH = 20  # far beyond any that is seen
_ROUNDING = 1e-13  # of a step's terms. One that passes a bound by less is on it.


class BoundedStep(NamedTuple):
    step: np.ndarray
    sides: np.ndarray  # at its end
    reactions: np.ndarray  # what the bounds add to the score, so that the plain Newton step is this one


@dataclass(frozen=True)
class Box:
    """In the solver's basis. An open end is infinite."""

    lower: np.ndarray
    upper: np.ndarray

    def of(self, kept: np.ndarray) -> "Box":
        return Box(self.lower[kept], self.upper[kept])

    def padded(self, size: int) -> "Box":
        """Gives the same bounds for so many parameters, of which any further ones are free."""
        spare = 0, size - len(self.lower)
        return Box(
            np.pad(self.lower, spare, constant_values=-np.inf), np.pad(self.upper, spare, constant_values=np.inf)
        )

    def clip(self, beta: np.ndarray) -> np.ndarray:
        return np.clip(beta, self.lower, self.upper)

    def is_blocked(self, beta: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """A mask of the coefficients that are on a bound, and that the direction would take past it."""
        return ((beta <= self.lower) & (direction < 0)) | ((beta >= self.upper) & (direction > 0))

    def is_on_a_bound(self, beta: np.ndarray) -> np.ndarray:
        return (beta <= self.lower) | (beta >= self.upper)

    def reach(self, beta: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """For each coefficient, the length along the direction at which it meets a bound."""
        ahead = np.where(direction > 0, self.upper, self.lower) - beta
        return np.divide(ahead, direction, out=np.full(len(beta), np.inf), where=direction != 0)

    def newton_step(self, factor: Factor, beta: np.ndarray, score: np.ndarray) -> BoundedStep:
        """The least of the quadratic inside the box, by Judice and Pires's block principal pivoting.

        With the inverse Gram R R', to hold a set H of coefficients on their bounds adds R w to the free step, for the
        shortest w with R_H w = what they lack. Their reactions solve R_H' reactions = w. A coefficient is let go if its
        bound would have to pull, and held if it passes one. It all works on R, so it keeps the digits of a QR.
        """
        root, free_step = factor.full_root, factor.solve(score)
        low, high = self.lower - beta, self.upper - beta
        sides = np.where(self.is_blocked(beta, score) & factor.keep, np.sign(score), FREE).astype(int)
        fewest, chances = len(beta) + 1, _CHANCES
        for _ in range(_MOST_EXCHANGES_FOR_EACH * len(beta)):
            held, goal = sides != FREE, np.where(sides == LOWER, low, high)
            step, reactions = free_step.copy(), np.zeros(len(beta))
            if held.any():
                axes, triangle = np.linalg.qr(root[held].T)
                along_axes = scipy.linalg.solve_triangular(triangle, (goal - free_step)[held], trans="T")
                step += root @ (axes @ along_axes)
                step[held], reactions[held] = goal[held], scipy.linalg.solve_triangular(triangle, along_axes)

            slack = _ROUNDING * (np.abs(free_step) + np.abs(beta))
            passed = np.select([step < low - slack, step > high + slack], [LOWER, UPPER], FREE) * factor.keep
            wanted = np.where(held, np.where((sides * reactions > 0) & (low < high), FREE, sides), passed)
            if not len(wrong := np.flatnonzero(wanted != sides)):
                break
            fewest, chances = (len(wrong), _CHANCES) if len(wrong) < fewest else (fewest, chances - 1)
            changed = wrong if chances >= 0 else wrong[-1:]  # Murty's rule cannot cycle
            sides[changed] = wanted[changed]
        return BoundedStep(np.clip(step, low, high) * factor.keep, sides, reactions)
