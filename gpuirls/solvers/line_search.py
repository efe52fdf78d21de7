"""Step control: a step is shortened until it stays in the model's domain and improves the fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpuirls.arrays import Numbers
from gpuirls.backends.request import Gram
from gpuirls.solvers.problem import Point, Problem

_HALVINGS = 6  # come first, as in R. A step that is still bad is wild, and then shrinks tenfold each time.
_MOST_TRIALS = 330  # by then, a step of one has underflowed

ARMIJO_SHARE = 0.05  # of the fall that the slope promises. A full Newton step gives a half.
# The strong Wolfe condition. On a quadratic, a slope that has turned by this much means a step 1.8 times too long,
# and from 2 on the iterates would swing ever wider.
OVERSHOOT = 0.8
_TRIALS_WITHOUT_A_LOSS = 4  # after which a step is taken anyway: an estimating equation's score need not fall

# A loss is a sum of many rounded terms, and cannot show a change below these shares.
_LOSS_NOISE = 1e-9  # of itself, and of a fit's unit of dispersion
_ROW_NOISE = 1e-13  # for each row, where the fit is nearly exact and the loss is all cancellation
_NEARLY_EXACT = 1e-6  # in the residuals' squares


def step_lengths() -> Iterator[float]:
    length = 1.0
    for trials in range(_MOST_TRIALS):
        yield length
        length *= 0.5 if trials < _HALVINGS else 0.1


def advance(problem: Problem, point: Point, step: np.ndarray, gram: Gram) -> Point | None:
    """The next point, or None if no length of step will do."""
    for trials, length in enumerate(step_lengths()):
        beta = problem.feasible(point.beta + length * step)  # the step is within bounds, but for rounding
        if trials and (beta == point.beta).all():
            break
        trial = problem.evaluate(beta, Gram.NONE if trials else gram)  # only the full step is likely to need its Gram
        if trial.valid and (problem.facts.monotone or _improves(problem, point, trial, length * step, trials)):
            if not (trials and gram):
                return trial
            if (with_gram := problem.evaluate(beta, gram)).valid:
                return replace(with_gram, drift=max(with_gram.drift, trial.drift))
    return None


def _improves(problem: Problem, point: Point, trial: Point, step: np.ndarray, trials: int) -> bool:
    l1_rise = problem.l1_rise(point.beta, step)
    slope = float(step @ point.sums.score) - l1_rise
    overshot = step @ trial.sums.score - l1_rise < -OVERSHOOT * slope
    if point.loss is None or trial.loss is None:
        return not overshot or trials >= _TRIALS_WITHOUT_A_LOSS
    noise = loss_noise(point.loss, point.residual_squares, point.sums.count)
    return is_acceptable(fall=point.loss - trial.loss, promised=slope, noise=noise, overshot=bool(overshot))


def loss_noise(loss: Numbers, residual_squares: Numbers, count: Numbers) -> Numbers:
    noise = _LOSS_NOISE * (abs(loss) + np.minimum(1.0, residual_squares))
    return noise + _ROW_NOISE * count * (residual_squares < _NEARLY_EXACT)


def is_acceptable(fall: Numbers, promised: Numbers, noise: Numbers, overshot: Numbers) -> Numbers:
    """By Armijo's condition. Near the solution the loss's fall is lost in its noise, and the score decides."""
    wanted = ARMIJO_SHARE * promised
    return ((fall >= wanted) & (wanted > noise)) | ((fall >= -noise) & np.logical_not(overshot))
