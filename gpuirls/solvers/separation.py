"""Separation: a direction in which the loss falls for ever, so that some coefficients have no finite estimate.

Under separation IRLS's steps stay long while their gain vanishes. A sweep then tests the step on every row.
"""

import numpy as np

from gpuirls.solvers.problem import Problem

VANISHED_GAIN = 1e-9  # of a row's mean weight
LONG_STEP = 1e-3  # in the solver's basis. A step to a finite optimum that gains so little is far shorter.
NEGLIGIBLE = 1e-6  # of the step's largest entry: a coefficient that moves less is only still converging
_MOST_TRIED = 20  # columns that are taken out in turn, at a sweep each
_NO_HARM = 1e-15  # of the gain, which is rounding


def separating_direction(problem: Problem, step: np.ndarray, decrement: float) -> np.ndarray | None:
    """`step`, if it is such a direction, cut down to no more columns than it takes."""
    facts = problem.facts
    if not (facts.separation and decrement < VANISHED_GAIN * facts.mean_weight):
        return None
    sizes = np.abs(step)
    if not (sizes.max() > LONG_STEP and _separates(problem, step)):
        return None
    direction = np.where(sizes > NEGLIGIBLE * sizes.max(), step, 0.0)
    for column in np.argsort(sizes)[-_MOST_TRIED:]:
        without = direction * (np.arange(len(step)) != column)
        if direction[column] and _separates(problem, without):
            direction = without
    return direction


def _separates(problem: Problem, direction: np.ndarray) -> bool:
    gained, harmed = problem.separation_along(direction)
    return harmed < _NO_HARM * gained
