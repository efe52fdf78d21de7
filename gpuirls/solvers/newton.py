"""A start for a small problem, where IRLS's checks cost more than its sweeps: Newton's steps, with none of them.

IRLS then verifies the point. That spares a fit of a thousand rows a quarter of its time.
"""

import math

import numpy as np
from scipy.linalg import lapack

from gpuirls.backends.request import Gram, Request
from gpuirls.solvers.problem import Problem
from gpuirls_kernels.code import Code
from gpuirls_kernels.rows import AnyRow

_MOST_STEPS = 8
_NEARLY_ALIASED = 1e-6  # a squared pivot under this share of its column's. The steps would wander along it.


def unchecked_newton(problem: Problem, opening: Code[AnyRow]) -> tuple[np.ndarray, int] | None:
    """The coefficients and the steps that they took, or None if those did not converge as Newton's should.

    The `opening` row function gives the first step, from zero.
    """
    engine, beta = problem.engine, np.zeros(problem.size)
    request = Request(opening, beta, problem.parameters, Gram.EXACT)
    enough, last_decrement = engine.options.tol**2 * problem.facts.mean_weight * engine.rows, math.inf
    for iteration in range(_MOST_STEPS):
        sums = engine.sweep(request)
        root, step, failed = lapack.dposv(sums.known_gram, sums.score)
        decrement = float(step @ sums.score)
        if failed or not (decrement < last_decrement / 2 and math.isfinite(sums.loss)):
            return None
        if iteration:
            engine.log("irls", sums.loss, beta)
        elif (root.diagonal() ** 2 < _NEARLY_ALIASED * sums.known_gram.diagonal()).any():
            return None
        beta = beta + step
        # The next decrement is about this one's square, times the constant that the last two show.
        if iteration > 1 and decrement**2 * (decrement / last_decrement**2) <= enough:
            return beta, iteration
        request, last_decrement = problem.request(beta, Gram.EXACT), decrement if iteration else math.inf
    return None
