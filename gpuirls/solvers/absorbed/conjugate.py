"""Preconditioned conjugate gradients, for several right-hand sides in each pass over the rows."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

MOST_STEPS = 2000
_TRIAL_STEPS = 6  # of a preconditioner, before its rate is judged
_SLOW_RATE = 0.3  # the share of the squared residual that a step leaves


class System(Protocol):
    def product(self, directions: np.ndarray) -> np.ndarray: ...

    def preconditioned(self, residuals: np.ndarray) -> np.ndarray: ...

    def improve_preconditioner(self) -> bool:
        """Whether there was a better one to be had."""


class Progress(NamedTuple):
    """Of each column."""

    residuals: np.ndarray
    left: np.ndarray  # the residual's square in the preconditioner's norm, which estimates the error's square
    gained: np.ndarray  # the square of the solution so far, in the system's norm


class Solved(NamedTuple):
    solution: np.ndarray
    residuals: np.ndarray
    converged: bool


def _inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", first, second)


def conjugate_gradients(system: System, residuals: np.ndarray, is_solved: Callable[[Progress], np.ndarray]) -> Solved:
    """From zero. The system may be singular, if it has a solution. A column rests once it `is_solved`."""
    residuals, solution, gained = residuals.copy(), np.zeros(residuals.shape), np.zeros(residuals.shape[1])
    directions = system.preconditioned(residuals)
    history = [left := _inner(residuals, directions)]  # since the preconditioner changed
    active = ~is_solved(Progress(residuals, left, gained))
    for _ in range(MOST_STEPS):
        if not active.any():
            return Solved(solution, residuals, converged=True)
        products = np.zeros(residuals.shape)
        products[:, active] = system.product(directions[:, active])
        curvature = _inner(directions, products)
        if not (curvature[active] > 0).all():  # rounding has the upper hand
            break
        lengths = np.divide(left, curvature, out=np.zeros(len(left)), where=active)
        solution += lengths * directions
        residuals -= lengths * products
        gained += lengths * left

        is_slow = (
            len(history) > _TRIAL_STEPS and (left > _SLOW_RATE**_TRIAL_STEPS * history[-1 - _TRIAL_STEPS])[active].any()
        )
        if is_slow and system.improve_preconditioner():
            history = []
        steepest, before = system.preconditioned(residuals), left
        left = _inner(residuals, steepest)
        # Polak and Ribiere's form, which allows a preconditioner that is itself an iteration.
        directions *= np.divide(
            -lengths * _inner(steepest, products), before, out=np.zeros(len(left)), where=active & bool(history)
        )
        directions += steepest
        history.append(left)
        active &= ~is_solved(Progress(residuals, left, gained))
    return Solved(solution, residuals, converged=not active.any())
