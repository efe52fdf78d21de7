"""Data that lie on the fitted surface. A free scale is then rounding error, and so is all that follows from it."""

import numpy as np

from gpuirls.backends.basis import Basis
from gpuirls.solvers.irls import Solution
from gpuirls.solvers.problem import Problem

ROUNDING = 1e-14  # residuals under this share of the fitted values are a few dozen roundings

WARNING = (
    "The fit is essentially perfect: the residuals are zero but for rounding. The coefficients hold, but the scale, "
    "standard errors, tests and likelihood mean nothing."
)


def rounding_of_eta(basis: Basis, beta: np.ndarray) -> float:
    """The size of a residual that is only rounding. In the solver's basis, a column's values reach about one."""
    return ROUNDING * float(np.abs(beta) @ (1 + np.abs(basis.scaled_shift)))


def warn_if_exact(problem: Problem, solution: Solution, squares: float) -> None:
    """`squares` is the residuals' sum of squares, with the Gram's weights."""
    basis, factor = problem.basis, solution.factor
    beta, norms = np.abs(solution.beta[: basis.size]), factor.norms[: basis.size]
    # Each column's part of the fitted values is rounded in proportion to its size before centring.
    parts = norms * (beta + problem.facts.eta_unit) + norms[0] * np.abs(basis.scaled_shift) * beta
    if np.sqrt(max(squares, 0.0)) <= ROUNDING * np.linalg.norm(parts):
        problem.engine.warn(UserWarning(WARNING))
