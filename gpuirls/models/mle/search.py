"""The search for a maximum, and the evidence that it is one.

Nothing is known of the parameters' sizes, so every step and tolerance is in measured units. A parameter's unit is
1 / sqrt(|d2 l / d b^2|), which at a maximum is its standard error with the others fixed.
"""

from dataclasses import dataclass

import numpy as np

from gpuirls.fitting.exact_fit import ROUNDING
from gpuirls.models.mle.likelihood import Likelihood
from gpuirls.solvers.lbfgs import Descent, lbfgs

_MAX_ITER = 5000
_FIRST_ROUND = 50  # iterations. Later rounds are longer, since each one discards the curvature that L-BFGS has learnt.

_FIRST_GUESS = 1e-3  # of 1 + |parameter|, for its unit
_PROBES_PER_UNIT = 30  # a step of 1/30 unit has a second difference of about _CLEAR_CHANGE
_CLEAR_CHANGE, _CLEAR_SHARE = 1e-3, 1e-9  # of the log-likelihood: far above rounding, yet within the quadratic region
_MOST_PROBES = 12
_PROBE_FACTOR = 100  # the most that a step changes between probes, and that its second difference may miss by
_LONGEST_PROBE = 10  # times 1 + |parameter|, so that a flat direction gets a finite unit

_VALUE_NOISE, _LEAST_NOISE = 1e-15, 1e-14  # the log-likelihood's rounding: as a share of it, and at the least
_LOG_EXTREME_UNIT = np.log(1e100)  # a unit that passes this, or its inverse, is on its way out of floating point
_LOPSIDED = 0.01  # at a maximum, the fall on one side is about that on the other, and not under this share of it


@dataclass(frozen=True)
class Maximum:
    """Where the search ended."""

    params: np.ndarray
    value: float
    units: np.ndarray
    step: float  # of a first difference, in units
    converged: bool
    iterations: int
    no_maximum: np.ndarray  # a mask of the parameters along which the likelihood is flat, or rises without end


def maximize(likelihood: Likelihood, params: np.ndarray, value: float) -> Maximum:
    """L-BFGS in rounds. The units change as the fit moves, so it restarts with fresh ones until they hold."""
    options = likelihood.engine.options
    limit, iterations, idle_rounds = options.limit(_MAX_ITER), 0, 0
    units = _FIRST_GUESS * np.abs(params) + _FIRST_GUESS
    while True:
        earlier_units, units = units, _measure_units(likelihood, params, value, units)
        shifting = ~(np.abs(np.log(units / earlier_units)) < 1)
        escaping = np.abs(np.log(units)) > np.maximum(np.abs(np.log(earlier_units)), _LOG_EXTREME_UNIT)
        escaping &= iterations > 0  # a wild start has extreme units too, and may yet come back

        # A central difference loses step^2 to truncation and noise / step to rounding, and this balances them.
        step = max(_VALUE_NOISE * abs(value), _LEAST_NOISE) ** (1 / 3)
        tolerance = max(options.tol, 0 if likelihood.has_gradient else step**2 * np.sqrt(len(params)))
        found = _climb(likelihood, params, units, step, tolerance, min(limit - iterations, _FIRST_ROUND + iterations))
        iterations += max(found.iterations, 1)

        reached = likelihood.total(found.beta).value
        idle_rounds = 0 if reached > value else idle_rounds + 1
        if np.isfinite(reached) and reached > value - _clear_change(value):  # units that fail may lead anywhere
            params, value = found.beta, reached

        settled = not shifting.any() and (found.converged or found.iterations < _FIRST_ROUND)
        # One idle round is usual, as it confirms the one before. After two, the units shift though the fit does not.
        stuck = idle_rounds >= 2 and shifting.any()
        if settled or stuck or escaping.any() or iterations >= limit:
            break

    # A search that merely ran out of iterations is still on a slope, which says nothing against a maximum.
    suspects = escaping | (shifting & stuck)
    if settled and not found.converged:
        suspects |= units <= ROUNDING * np.abs(params)  # a spike too narrow for floating point
    no_maximum = suspects
    if found.converged or suspects.any():
        level = _fails_to_fall(likelihood, params, value, units, tolerance)
        no_maximum = level if level.any() else suspects
    return Maximum(params, value, units, step, found.converged and not no_maximum.any(), iterations, no_maximum)


def _climb(
    likelihood: Likelihood, params: np.ndarray, units: np.ndarray, step: float, tolerance: float, max_iter: int
) -> Descent:
    def evaluate(at: np.ndarray) -> tuple[float, np.ndarray]:
        value = likelihood.total(at).value
        if np.isfinite(value):
            score = likelihood.score(at, step * units)
            if np.isfinite(score.sum()):
                return -value, score
        return np.inf, np.full(len(at), np.nan)  # a score of zero would pass for convergence

    def log(loss: float, at: np.ndarray) -> None:
        likelihood.engine.log("l-bfgs", loss, at if np.isfinite(loss) else None)

    return lbfgs(evaluate, params, units, lambda: tolerance, max_iter, log=log)


def _clear_change(value: float) -> float:
    return max(_CLEAR_CHANGE, _CLEAR_SHARE * abs(value))


def _measure_units(likelihood: Likelihood, params: np.ndarray, value: float, guess: np.ndarray) -> np.ndarray:
    """h / sqrt(|l(b - h) - 2 l(b) + l(b + h)|), with each step h adjusted until that difference is a clear change."""
    wanted, steps = _clear_change(value), guess / _PROBES_PER_UNIT
    for _ in range(_MOST_PROBES):
        below, above = likelihood.neighbours(params, steps)
        differences = np.abs(below + above - 2 * value)
        if ((wanted / _PROBE_FACTOR < differences) & (differences < _PROBE_FACTOR * wanted)).all():
            return steps / np.sqrt(differences)
        factors = np.clip(np.sqrt(wanted / differences), 1 / _PROBE_FACTOR, _PROBE_FACTOR)
        factors[~np.isfinite(differences)] = 0.1  # the step left the likelihood's domain
        steps = np.minimum(steps * factors, _LONGEST_PROBE * np.abs(params) + _LONGEST_PROBE)
    return steps / np.sqrt(wanted)


def _fails_to_fall(
    likelihood: Likelihood, params: np.ndarray, value: float, units: np.ndarray, tolerance: float
) -> np.ndarray:
    """A mask of the parameters along which the likelihood is level or rises, on either side."""
    # The probe must stand clear of rounding, and reach well past a maximum that is `tolerance` away.
    probe = max(np.sqrt(_clear_change(value)), 4 * tolerance)
    falls = value - np.array(likelihood.neighbours(params, probe * units))
    return falls.min(axis=0) <= _LOPSIDED * np.nan_to_num(falls, posinf=0).max(axis=0)


def information(likelihood: Likelihood, maximum: Maximum) -> np.ndarray:
    """Minus the Hessian, by central differences of the score. Entries that are not finite become zero."""
    steps = 10 * maximum.step**0.75 * maximum.units  # second differences balance at the noise's fourth root
    rows = [
        (likelihood.score(maximum.params - shift, steps) - likelihood.score(maximum.params + shift, steps)) / (2 * step)
        for step, shift in zip(steps, np.diag(steps), strict=True)
    ]
    return np.nan_to_num(np.array(rows) + np.transpose(rows), posinf=0, neginf=0) / 2
