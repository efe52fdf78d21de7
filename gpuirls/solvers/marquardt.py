"""Levenberg and Marquardt's damping, as a trust region (Moré) on the Jacobian's R factor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuirls.engine.engine import Engine


@dataclass(frozen=True)
class Linearization:
    triangle: np.ndarray  # the weighted Jacobian's R
    projected: np.ndarray  # Q' times the weighted residuals
    residual: float  # their length
    fitted: float  # the length of the weighted fitted values


@dataclass(frozen=True)
class Minimum:
    params: np.ndarray
    at: Linearization
    converged: bool
    iterations: int


def _damped(sizes: np.ndarray, along: np.ndarray, radius: float) -> tuple[np.ndarray, bool]:
    """The step along each singular direction that stays within `radius`, and whether it is Gauss-Newton's own."""
    damping = (1e-14 * sizes[0]) ** 2 + 1e-300
    least = damping
    for _ in range(100):
        step = sizes * along / (sizes**2 + damping)
        length = np.linalg.norm(step)
        if length <= 1.1 * radius:
            break
        damping += (length / radius - 1) * length**2 / (step**2 @ (1 / (sizes**2 + damping)))
    return step, damping == least


def marquardt(
    engine: Engine,
    loss: Callable[[np.ndarray], float],
    linearize: Callable[[np.ndarray], Linearization],
    params: np.ndarray,
    count: float,
    max_iter: int,
) -> Minimum:
    """`loss` is about half the sum of squares. `linearize` may change it, by re-estimating a scale."""
    units, radius, offsets = np.zeros(len(params)), 0.0, []
    for iteration in range(1, max_iter + 1):
        at, value = linearize(params), loss(params)
        engine.log("marquardt", value, params)
        units = np.maximum(units, np.linalg.norm(at.triangle, axis=0))
        own = np.where(units > 0, units, 1.0)
        left, sizes, right = np.linalg.svd(at.triangle / own)
        along = at.projected @ left
        radius = radius or float(np.linalg.norm(own * params)) or np.inf

        # Bates and Watts's relative offset: the Gauss-Newton step, in standard errors.
        error, rounding = at.residual / np.sqrt(count), 1e-15 * at.fitted
        offsets.append(float(np.linalg.norm(along[sizes > 1e-12 * sizes[0]])))
        stalled = (
            len(offsets) > 3 and min(offsets[-3:]) >= min(offsets[:-3]) and offsets[-1] <= 1e-5 * error + 10 * rounding
        )
        if offsets[-1] <= engine.options.tol * error + rounding or stalled:
            return Minimum(params, at, True, iteration)

        for _ in range(200):
            step, undamped = _damped(sizes, along, radius)
            trial, length = params + step @ right / own, float(np.linalg.norm(step))
            expected, fall = float(sizes * step @ (along - sizes * step / 2)), value - loss(trial)
            noise = 1e-13 * abs(value) + 4 * rounding * at.residual
            if expected < noise and fall > -noise:  # the loss can no longer tell, so the linear model is trusted
                radius = radius if undamped else 2 * length
                break
            radius = 2 * length if fall > 0.75 * expected else radius if fall > 0.25 * expected else length / 3
            if fall > 1e-4 * expected:
                break
        else:
            break
        params = trial
    return Minimum(params, at, False, iteration)
