"""When a step is small enough to stop."""

import math

import numpy as np

from gpuirls.arrays import Numbers
from gpuirls.solvers.factor import Factor
from gpuirls.solvers.problem import Facts, Point

_ROUNDING = 2 * float(np.finfo(float).eps)
_STALLED_STEPS = 5  # without a new least decrement
_STALLED_DECREMENT = 1e-10  # of the dispersion: a step of 1e-5 standard errors


def relative_step(facts: Facts, point: Point, factor: Factor, step: np.ndarray) -> float:
    """The step's largest share of any coefficient, or of its standard error if that is larger. Zero within rounding."""
    beta = np.abs(point.beta[factor.keep])
    # Rounding in eta and in the score each give a step, whose length in the Gram's norm is the decrement's root.
    parts_of_eta = factor.norms[factor.keep] * (beta + facts.eta_unit)
    from_rounding = math.sqrt(parts_of_eta @ parts_of_eta) + math.sqrt(factor.inflation * point.residual_squares)
    if abs(step @ point.sums.score) <= (_ROUNDING * from_rounding) ** 2:
        return point.drift

    yardstick = step_yardstick(facts, beta, factor.variances, point.residual_squares, point.sums.count)
    return max(float((np.abs(step[factor.keep]) / yardstick).max()), point.drift)


def step_yardstick(
    facts: Facts, sizes: np.ndarray, variances: np.ndarray, residual_squares: Numbers, count: Numbers
) -> np.ndarray:
    """What the step in each coefficient is measured against. `variances` is the inverse Gram's diagonal."""
    one_row_errors = np.sqrt(variances * residual_squares)  # standard errors, had there been one row
    if facts.newton:  # the step itself will finish the coefficients; it need only leave the weights unchanged
        return np.minimum(one_row_errors, facts.eta_unit or np.inf)
    # A coefficient far larger than the noise, such as a shifted response's intercept, earns no extra slack.
    return np.maximum(np.minimum(sizes, one_row_errors), one_row_errors / np.sqrt(np.maximum(count, 1.0)))


def has_stalled(point: Point, decrements: list[float], tol: float) -> bool:
    """Whether the steps are a vanishing share of a standard error, and rounding keeps them from shrinking."""
    earlier, latest = decrements[:-_STALLED_STEPS], decrements[-_STALLED_STEPS:]
    if not earlier or min(latest) < min(earlier):
        return False
    return latest[-1] <= _STALLED_DECREMENT * point.dispersion and point.drift <= math.sqrt(tol)
