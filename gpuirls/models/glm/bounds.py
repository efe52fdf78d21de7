"""Bounds on coefficients, by name. They are a `Box` on the problem, which each solver keeps to."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from gpuirls.backends.request import Gram
from gpuirls.errors import DataError, listing
from gpuirls.models.glm.coefficients import NamedCoefficients
from gpuirls.results.fit import Fit
from gpuirls.solvers.box import FREE, LOWER, Box
from gpuirls.solvers.irls import Outcome, Solution
from gpuirls.solvers.problem import Problem

Limits = tuple[float | None, float | None]
_INTERCEPT = "Intercept"
_THRESHOLD_MARK = "|"  # as in low|high
_NO_GAIN = 1e-12  # of the squared residuals


def _is_end(end: object) -> bool:
    return end is None or (isinstance(end, Real) and not isinstance(end, bool))


def _checked_limits(name: str, limits: object) -> tuple[float, float]:
    ends = list(limits) if isinstance(limits, tuple | list | np.ndarray) and np.iterable(limits) else []
    if len(ends) != 2 or not all(map(_is_end, ends)):
        raise DataError(f"The bounds of {name!r} must be (lower, upper), with None for an open end, not {limits!r}.")
    lower = -math.inf if ends[0] is None else float(ends[0])
    upper = math.inf if ends[1] is None else float(ends[1])
    if not (lower <= upper and lower < math.inf and upper > -math.inf):
        raise DataError(f"The bounds of {name!r}, {limits!r}, leave it no value.")
    return lower, upper


@dataclass(frozen=True)
class Bounds:
    limits: dict[str, tuple[float, float]]  # by the name of a coefficient or of a term

    @classmethod
    def of(cls, bounds: Mapping[str, Limits] | None) -> "Bounds | None":
        if bounds is not None and not isinstance(bounds, Mapping):
            raise DataError(f'bounds must be a dict such as {{"x": (0, None)}}, not {bounds!r}.')
        return cls({str(name): _checked_limits(name, own) for name, own in bounds.items()}) if bounds else None

    @property
    def settings(self) -> dict[str, object]:
        return {
            "bounds": {name: [end if math.isfinite(end) else None for end in own] for name, own in self.limits.items()}
        }

    @property
    def allows_centring(self) -> bool:
        """Centred columns mix the slopes into an intercept or a threshold, whose bounds would then be no box."""
        return not any(name.rpartition(":")[2] == _INTERCEPT or _THRESHOLD_MARK in name for name in self.limits)

    def _of_the_user(self, coefficients: NamedCoefficients) -> Box:
        """A term's bounds hold for each of its coefficients, and where two sets apply, both do."""
        names = coefficients.names
        lower, upper = np.full(len(names), -np.inf), np.full(len(names), np.inf)
        for name, (least, most) in self.limits.items():
            chosen = coefficients.named("bounds", name)
            lower[chosen], upper[chosen] = np.maximum(lower[chosen], least), np.minimum(upper[chosen], most)
        if (lower > upper).any():
            raise DataError(
                f"The bounds of {names[(lower > upper).argmax()]!r} and those of its term leave it no value."
            )
        return Box(lower, upper)

    def box(self, coefficients: NamedCoefficients) -> Box:
        """Gives the bounds in the solver's basis."""
        box, scale = self._of_the_user(coefficients), coefficients.scale
        return Box(box.lower / scale, box.upper / scale)

    def with_held_named(self, coefficients: NamedCoefficients, fit: Fit) -> Fit:
        """Lists in the fit's details those of its coefficients that are on a bound."""
        box = self._of_the_user(coefficients).of(np.isin(coefficients.names, fit.names))
        return replace(
            fit, details=fit.details | {"on_a_bound": np.array(fit.names)[box.is_on_a_bound(fit.params)].tolist()}
        )


def past_separation(problem: Problem, solution: Solution, solve_from: Callable[[np.ndarray], Solution]) -> Solution:
    """The gain along a separating direction vanishes long before a distant bound, which is where the optimum is."""
    for _ in range(problem.size):
        if problem.box is None or solution.outcome != Outcome.SEPARATED or solution.direction is None:
            break
        length = problem.box.reach(solution.beta, solution.direction).min()
        if not 0 < length < np.inf:
            break
        solution = solve_from(solution.beta + length * solution.direction).after(solution.iterations)
    return solution


def _check_aliased(problem: Problem, names: tuple[str, ...], box: Box, beta: np.ndarray) -> None:
    """An aliased coefficient is left at zero. That is the optimum only if zero is allowed, and if its score shows that it
    could not take over from one that a bound holds back.
    """
    point = problem.evaluate(beta, Gram.EXACT)
    score, most_squared_score = point.sums.score, point.sums.known_gram.diagonal() * point.residual_squares
    would_gain = (score**2 > _NO_GAIN * most_squared_score) & ~box.is_blocked(beta, score)
    is_needed = ~problem.allowed() & (would_gain | (box.clip(beta) != beta))
    if is_needed.any():
        raise DataError(
            f"The bounds do not let these aliased columns be left out: {listing(itertools.compress(names, is_needed))}. "
            "Drop a column from each aliased set, or add a small penalty with alpha=."
        )


def on_its_bounds(problem: Problem, solution: Solution, names: tuple[str, ...]) -> Solution:
    """Those that are held stand exactly on their bounds, and are constants to all inference."""
    if (box := problem.box) is None:
        return solution
    sides = box.newton_step(solution.factor, solution.point.beta, solution.point.sums.score).sides
    beta = problem.feasible(solution.beta)
    if solution.outcome == Outcome.CONVERGED:
        beta = np.where(sides == FREE, beta, np.where(sides == LOWER, box.lower, box.upper))
        if not problem.allowed().all():
            _check_aliased(problem, names, box, beta)
    problem.held = box.is_on_a_bound(beta) & problem.allowed()
    return replace(solution, beta=beta, factor=solution.factor.restricted(~problem.held))
