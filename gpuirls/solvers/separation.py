"""Separation: a direction in which the loss falls for ever, so that some coefficients have no finite estimate.

Under separation IRLS's steps stay long while their gain vanishes. A sweep then tests the step on every row.
"""

import numpy as np

from gpuirls.solvers.problem import Facts, Problem

VANISHED_GAIN = 1e-9  # of a row's mean weight
LONG_STEP = 1e-3  # in the solver's basis. A step to a finite optimum that gains so little is far shorter.
NEGLIGIBLE = 1e-6  # of the step's largest entry: a coefficient that moves less is only still converging
_MOST_TRIED = 20  # columns that are taken out in turn, at a sweep each
_NO_HARM = 1e-15  # of the gain, which is rounding
# And once the solver has stopped, what its tolerance leaves in the coefficients that do have an estimate.
_NO_HARM_AT_THE_END = 1e-10


def vanished_gain(facts: Facts) -> float:
    """The decrement below which a long step may be a direction of separation."""
    return VANISHED_GAIN * facts.mean_weight * facts.loss_unit


def separating_direction(problem: Problem, step: np.ndarray, decrement: float) -> np.ndarray | None:
    """`step`, if it is such a direction, cut down to no more columns than it takes.

    A `decrement` of zero says that the solver is about to stop.
    """
    facts = problem.facts
    if not (facts.separation and decrement <= vanished_gain(facts)):
        return None
    sizes = np.abs(step)
    harmless = _NO_HARM if decrement or facts.newton else _NO_HARM_AT_THE_END
    if not (sizes.max() > LONG_STEP and _separates(problem, step, harmless)):
        return None
    direction = np.where(sizes > NEGLIGIBLE * sizes.max(), step, 0.0)
    for column in np.argsort(sizes)[-_MOST_TRIED:]:
        without = direction * (np.arange(len(step)) != column)
        if direction[column] and _separates(problem, without, harmless):
            direction = without
    return direction


def _separates(problem: Problem, direction: np.ndarray, harmless: float) -> bool:
    gained, harmed = problem.separation_along(direction)
    return harmed < harmless * gained
