"""L-BFGS and, with an L1 term, OWL-QN.

SciPy's has no L1 term, and its line search stops where the loss turns to rounding noise, at about half the digits that
the score can still give.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray]]  # the smooth loss and its negative gradient


@dataclass(frozen=True)
class Descent:
    beta: np.ndarray
    converged: bool
    iterations: int


def _direction(pull: np.ndarray, pairs: deque[tuple[np.ndarray, np.ndarray]], free: np.ndarray | None) -> np.ndarray:
    """The two-loop recursion, within the `free` coordinates."""
    masked = pairs if free is None else [(s * free, y * free) for s, y in pairs]
    usable = [(s, y, bend) for s, y in masked if (bend := s @ y) > 0]
    direction, weights = pull.copy(), []
    for s, y, bend in reversed(usable):
        weights.append(s @ direction / bend)
        direction -= weights[-1] * y
    for _, y, bend in usable[-1:]:
        direction *= bend / (y @ y)
    for (s, y, bend), weight in zip(usable, reversed(weights), strict=True):
        direction += (weight - y @ direction / bend) * s
    return direction


def lbfgs(
    evaluate: Evaluate,
    beta: np.ndarray,
    units: np.ndarray,
    enough: Callable[[], float],
    max_iter: int,
    l1: np.ndarray | None = None,
    log: Callable[[float, np.ndarray], None] = lambda loss, beta: None,
) -> Descent:
    """`units` are about the inverse roots of the Hessian's diagonal. In them, score and step must fall to `enough()`."""
    weights = np.zeros(len(beta)) if l1 is None else l1 * units
    cornered = weights > 0

    def at(x: np.ndarray) -> tuple[float, np.ndarray]:
        loss, score = evaluate(x * units)
        return loss + weights @ np.abs(x), score * units

    x, pairs = beta / units, deque[tuple[np.ndarray, np.ndarray]](maxlen=30 if len(beta) < 10_000 else 10)
    (loss, score), best, since = at(x), np.inf, 0
    for iteration in range(max_iter + 1):
        log(loss, x * units)
        pull = np.where(x == 0, np.sign(score) * np.maximum(np.abs(score) - weights, 0), score - weights * np.sign(x))
        resting, side = cornered & (x == 0), np.where(x == 0, np.sign(pull), np.sign(x))
        direction = _direction(pull, pairs, ~resting | (pull != 0) if resting.any() else None)
        direction[resting & (direction * pull <= 0)] = 0.0
        size = max(float(np.linalg.norm(pull)), float(np.linalg.norm(direction)))
        best, since = min(best, size), 0 if size < best else since + 1
        if size <= enough() or (since >= 30 and size <= 1e3 * enough()):
            return Descent(x * units, True, iteration)
        if iteration == max_iter or not np.isfinite(size):
            break

        length = 1.0
        for _ in range(80):
            trial = x + length * direction
            trial[cornered & (trial * side < 0)] = 0.0
            step, (trial_loss, trial_score) = trial - x, at(trial)
            slope, noise = pull @ step, 1e-13 * abs(loss) + 1e-300
            overshot = (score - trial_score) @ step > 1.8 * slope
            if loss - trial_loss >= 1e-4 * slope > noise or (
                loss - trial_loss >= -noise and slope > 0 and not overshot
            ):
                break
            length *= 0.3 if np.isfinite(trial_loss) else 0.1
        else:
            if not pairs:
                return Descent(x * units, size <= 1e3 * enough(), iteration)
            pairs.clear()
            continue
        pairs.append((step, score - trial_score))
        x, loss, score = trial, trial_loss, trial_score
    return Descent(x * units, False, iteration)
