"""L-BFGS and, with an L1 term, Andrew and Gao's orthant-wise form of it, OWL-QN.

SciPy's has no L1 term, and its line search stops where the loss turns to rounding noise, at about half the digits that
the score can still give.
"""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from gpuirls.solvers.box import Box

Evaluate: TypeAlias = Callable[[np.ndarray], tuple[float, np.ndarray]]  # the smooth loss and its negative gradient

# The steps that are remembered. More save evaluations, until the recursion itself costs as much as one.
_MEMORY, _MEMORY_IF_WIDE, _WIDE = 30, 10, 10_000
# Rounding may keep the score above the tolerance. One that has not fallen for _PATIENCE iterations is accepted within
# _STALLED_SLACK times the tolerance.
_PATIENCE, _STALLED_SLACK = 30, 1e3

_MOST_TRIALS = 80  # they shorten a step by 1e40 or more, which mends even a first step in the wrong units
_SHRINK, _SHRINK_OUT_OF_DOMAIN = 0.3, 0.1
_SUFFICIENT_DECREASE = 1e-4  # Armijo's share of the fall that the slope promises
# The slope's fall along a step, in units of its first value. On a parabola, 1 is the bottom and 2 the starting height.
_OVERSHOOT = 1.8
_LOSS_NOISE = 1e-13  # of the loss: the rounding of a long sum
_TINY = 1e-300  # the noise in a loss of zero


@dataclass(frozen=True)
class Descent:
    beta: np.ndarray
    converged: bool
    iterations: int


class _Iterate(NamedTuple):
    x: np.ndarray  # beta / units
    loss: float  # with the L1 term
    score: np.ndarray  # the negative gradient of the smooth part, with respect to x


class _Secant(NamedTuple):
    s: np.ndarray  # a step
    y: np.ndarray  # the gradient's change over it


def lbfgs(
    evaluate: Evaluate,
    beta: np.ndarray,
    units: np.ndarray,
    enough: Callable[[], float],
    max_iter: int,
    l1: np.ndarray | None = None,
    log: Callable[[float, np.ndarray], None] = lambda loss, beta: None,
    box: Box | None = None,
) -> Descent:
    """Minimizes loss(beta) + l1 @ |beta|, within the box. A bound holds a coefficient as the corner at zero does.

    `units` are about the inverse roots of the Hessian's diagonal. In them, score and step must fall to `enough()`.
    """
    penalties = np.zeros(len(beta)) if l1 is None else l1 * units
    penalized, box = penalties > 0, box and Box(box.lower / units, box.upper / units)

    def at(x: np.ndarray) -> _Iterate:
        loss, score = evaluate(x * units)
        return _Iterate(x, loss + penalties @ np.abs(x), score * units)

    secants: deque[_Secant] = deque(maxlen=_MEMORY if len(beta) < _WIDE else _MEMORY_IF_WIDE)
    current = at(beta / units)
    least_size, since_least = np.inf, 0
    for iteration in range(max_iter + 1):
        log(current.loss, current.x * units)
        downhill = steepest_descent(current.x, current.score, penalties, box)
        held = (penalized & (current.x == 0)) | (box.is_on_a_bound(current.x) if box else False)
        direction = _orthant_direction(downhill, secants, held)

        size = max(float(np.linalg.norm(downhill)), float(np.linalg.norm(direction)))
        since_least = 0 if size < least_size else since_least + 1
        least_size = min(least_size, size)
        nearly_enough = size <= _STALLED_SLACK * enough()
        if size <= enough() or (nearly_enough and since_least >= _PATIENCE):
            return Descent(current.x * units, True, iteration)
        if iteration == max_iter or not np.isfinite(size):
            break

        following = _line_search(at, current, downhill, direction, penalized, box)
        if following is not None:
            secants.append(_Secant(following.x - current.x, current.score - following.score))
            current = following
        elif secants:
            secants.clear()  # they may have misled it, so steepest descent gets a turn
        else:
            return Descent(current.x * units, nearly_enough, iteration)
    return Descent(current.x * units, False, iteration)


def steepest_descent(x: np.ndarray, score: np.ndarray, l1: np.ndarray, box: Box | None) -> np.ndarray:
    """Minus the pseudo-gradient. At zero, where |x| has a corner, the penalty absorbs as much score as it can."""
    at_zero = np.sign(score) * np.maximum(np.abs(score) - l1, 0)
    downhill = np.where(x == 0, at_zero, score - l1 * np.sign(x))
    return np.where(box.is_blocked(x, downhill), 0.0, downhill) if box else downhill


def _orthant_direction(downhill: np.ndarray, secants: Iterable[_Secant], held: np.ndarray) -> np.ndarray:
    """The quasi-Newton step, in which a coordinate that is `held` in a corner may leave it only downhill."""
    if held.any():
        free = ~held | (downhill != 0)
        secants = [_Secant(s * free, y * free) for s, y in secants]
    direction = _two_loop_recursion(downhill, secants)
    direction[held & (direction * downhill <= 0)] = 0.0
    return direction


def _two_loop_recursion(vector: np.ndarray, secants: Iterable[_Secant]) -> np.ndarray:
    """H @ vector, where H is (s'y / y'y) I of the latest secant, updated by BFGS to meet H y = s for each in turn."""
    # A secant without positive curvature s'y would make H indefinite.
    usable = [(s, y, curvature) for s, y in secants if (curvature := s @ y) > 0]
    product = vector.copy()
    if not usable:
        return product
    alphas = []
    for s, y, curvature in reversed(usable):
        alphas.append(s @ product / curvature)
        product -= alphas[-1] * y
    _, y, curvature = usable[-1]
    product *= curvature / (y @ y)
    for (s, y, curvature), alpha in zip(usable, reversed(alphas), strict=True):
        product += (alpha - y @ product / curvature) * s
    return product


def _line_search(
    at: Callable[[np.ndarray], _Iterate],
    start: _Iterate,
    downhill: np.ndarray,
    direction: np.ndarray,
    penalized: np.ndarray,
    box: Box | None,
) -> _Iterate | None:
    """Backtracks along `direction`. A penalized coordinate stops at zero rather than change its sign."""
    orthant = np.where(start.x == 0, np.sign(downhill), np.sign(start.x))
    length = 1.0
    for _ in range(_MOST_TRIALS):
        x = start.x + length * direction
        x[penalized & (x * orthant < 0)] = 0.0
        trial = at(box.clip(x) if box else x)
        if _improves(start, trial, downhill):
            return trial
        length *= _SHRINK if np.isfinite(trial.loss) else _SHRINK_OUT_OF_DOMAIN
    return None


def _improves(start: _Iterate, trial: _Iterate, downhill: np.ndarray) -> bool:
    step = trial.x - start.x
    promised, fall = downhill @ step, start.loss - trial.loss
    noise = _LOSS_NOISE * abs(start.loss) + _TINY
    if fall >= _SUFFICIENT_DECREASE * promised > noise:
        return True
    # Near the minimum the loss is rounding noise, so the score decides.
    overshot = (start.score - trial.score) @ step > _OVERSHOOT * promised
    return bool(fall >= -noise and promised > 0 and not overshot)
