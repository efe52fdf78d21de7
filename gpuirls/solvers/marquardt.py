"""Levenberg and Marquardt's damping, as a trust region (Moré) on the Jacobian's R factor.

A step d minimizes |r - J d|^2 within |D d| <= radius, where D holds the greatest length that each column of J has had.
With J = Q R and R D^-1 = U S V', the step's components along V are s c / (s^2 + damping), for c = U' Q' r.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuirls.engine.engine import Engine

FITTED_ROUNDING = 1e-15  # of the fitted values: a few roundings in the user's function
_LOSS_NOISE = 1e-13  # of the loss: the rounding of a long sum
_SINGULAR = 1e-12  # of the largest singular value: a direction below it has no say in convergence
_LEAST_DAMPING_ROOT = 1e-14  # of the largest singular value: it keeps even Gauss-Newton's step finite
_TINY = 1e-300  # the damping for a Jacobian of zeros

# A numerical Jacobian has errors that no step removes. An offset that has not fallen for _PATIENCE iterations is
# accepted within _STALLED_OFFSET standard errors.
_PATIENCE, _STALLED_OFFSET = 3, 1e-5

_RADIUS_SLACK = 1.1  # the radius is a guess, so a step need not meet it exactly
_MOST_DAMPING_STEPS = 100  # Newton's method usually takes two or three
_MOST_TRIALS = 200  # each failure cuts the radius to a third
# The loss's fall, as a share of what the linear model predicts. These are the customary limits.
_ACCEPTABLE, _FAIR, _GOOD = 1e-4, 0.25, 0.75


@dataclass(frozen=True)
class Linearization:
    triangle: np.ndarray  # the weighted Jacobian's R
    projected: np.ndarray  # Q' times the weighted residuals
    residual_norm: float  # the length of the weighted residuals
    fitted_norm: float  # and of the weighted fitted values

    @property
    def rounding(self) -> float:
        """The length of the residuals' rounding errors."""
        return FITTED_ROUNDING * self.fitted_norm


@dataclass(frozen=True)
class Minimum:
    params: np.ndarray
    at: Linearization
    converged: bool
    iterations: int


class _Step(NamedTuple):
    change: np.ndarray  # in the parameters
    length: float  # |D d|
    predicted_fall: float  # in half the sum of squares
    damped: bool  # False if it is Gauss-Newton's own


class _LinearModel:
    """The least-squares problem of one iteration, along its singular directions."""

    def __init__(self, at: Linearization, column_norms: np.ndarray) -> None:
        self.scales = np.where(column_norms > 0, column_norms, 1.0)  # D
        left, self.singular_values, self.directions = np.linalg.svd(at.triangle / self.scales)
        self.components = at.projected @ left  # c

    def offset(self) -> float:
        """The length of the residuals' part in the tangent plane, which Gauss-Newton's step would remove."""
        return float(np.linalg.norm(self.components[self.singular_values > _SINGULAR * self.singular_values[0]]))

    def step_within(self, radius: float) -> _Step:
        s, c = self.singular_values, self.components
        damping = least_damping = (_LEAST_DAMPING_ROOT * s[0]) ** 2 + _TINY
        for _ in range(_MOST_DAMPING_STEPS):
            step = s * c / (s**2 + damping)
            length = np.linalg.norm(step)
            if length <= _RADIUS_SLACK * radius:
                break
            # Newton's method on 1 / length = 1 / radius, which is nearly linear in the damping.
            damping += (length / radius - 1) * length**2 / (step**2 @ (1 / (s**2 + damping)))
        predicted_fall = float(s * step @ (c - s * step / 2))
        return _Step(step @ self.directions / self.scales, float(length), predicted_fall, damping != least_damping)


def marquardt(
    engine: Engine,
    loss: Callable[[np.ndarray], float],
    linearize: Callable[[np.ndarray], Linearization],
    params: np.ndarray,
    count: float,
    max_iter: int,
) -> Minimum:
    """`loss` is about half the sum of squares of `count` rows. `linearize` may change it, by re-estimating a scale."""
    column_norms, radius = np.zeros(len(params)), 0.0
    offsets: list[float] = []
    for iteration in range(1, max_iter + 1):
        at = linearize(params)
        value = loss(params)
        engine.log("marquardt", value, params)
        column_norms = np.maximum(column_norms, np.linalg.norm(at.triangle, axis=0))
        model = _LinearModel(at, column_norms)
        # The first step may be as long as the start itself, and from zero it has no limit.
        radius = radius or float(np.linalg.norm(model.scales * params)) or np.inf

        offsets.append(model.offset())
        if _has_converged(offsets, at, count, engine.options.tol):
            return Minimum(params, at, True, iteration)

        noise = _LOSS_NOISE * abs(value) + 4 * at.rounding * at.residual_norm
        for _ in range(_MOST_TRIALS):
            step = model.step_within(radius)
            accepted, radius = _judge(step, value - loss(params + step.change), noise, radius)
            if accepted:
                break
        if not accepted:
            break
        params = params + step.change
    return Minimum(params, at, False, iteration)


def _has_converged(offsets: list[float], at: Linearization, count: float, tol: float) -> bool:
    """By Bates and Watts's relative offset, which is the Gauss-Newton step in standard errors."""
    sigma = at.residual_norm / np.sqrt(count)
    if offsets[-1] <= tol * sigma + at.rounding:
        return True
    stalled = len(offsets) > _PATIENCE and min(offsets[-_PATIENCE:]) >= min(offsets[:-_PATIENCE])
    return stalled and offsets[-1] <= _STALLED_OFFSET * sigma + 10 * at.rounding


def _judge(step: _Step, fall: float, noise: float, radius: float) -> tuple[bool, float]:
    """Whether to take the step, and the next radius. A fall of NaN counts as a poor one."""
    if step.predicted_fall < noise and fall > -noise:  # the loss can no longer tell, so the linear model is trusted
        return True, 2 * step.length if step.damped else radius
    if fall > _GOOD * step.predicted_fall:
        return True, 2 * step.length
    if fall > _FAIR * step.predicted_fall:
        return True, radius
    return fall > _ACCEPTABLE * step.predicted_fall, step.length / 3
