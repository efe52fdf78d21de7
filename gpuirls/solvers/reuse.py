"""IRLS that reuses a Gram for as long as it serves, for a model that says nothing of itself but its sums."""

import itertools
import math
from dataclasses import replace

import numpy as np

from gpuirls.backends.request import Gram
from gpuirls.errors import DataError
from gpuirls.solvers.anderson import anderson
from gpuirls.solvers.irls import Outcome, Solution, irls
from gpuirls.solvers.problem import Point, Problem

_COSTLY_GRAM = 1.5  # score sweeps. A cheaper one is not worth sparing.
_SLOWEST_RATE = 0.4  # of the steps on an old Gram. Slower ones might end at another solution than IRLS's own.
_WORK_BETWEEN_TRIES = 10  # score sweeps' worth of Grams, beside which the two or three of a failed try are little


def irls_reusing_grams(problem: Problem, point: Point, tol: float, max_iter: int) -> Solution:
    """From each of a few points on IRLS's path, it tries to finish on that point's Gram, by Anderson's method.

    If those steps do not converge quickly, IRLS goes on as if they had not been tried. If they do, an exact Gram at
    their end proves it, and gives the standard errors.
    """
    engine = problem.engine
    gram_cost = engine.backend.costs().exact
    if not engine.is_large() or gram_cost < _COSTLY_GRAM:
        return irls(problem, point, tol, max_iter)
    # After a try, IRLS asks again at the same point, and then once for each step.
    is_due = itertools.cycle([True] + [False] * math.ceil(_WORK_BETWEEN_TRIES / gram_cost))
    taken = 0
    while True:
        paused = irls(problem, point, tol, max_iter - taken, pause=lambda *_: next(is_due))
        if paused.outcome != Outcome.PAUSED:
            return paused.after(taken)
        taken += paused.iterations - 1  # its last step is still to be taken
        point = paused.point
        found = _on_its_gram(problem, paused, tol, max_iter - taken)
        if found and (end := problem.evaluate(found.beta, Gram.EXACT)).valid:
            taken += found.iterations
            return irls(problem, end, tol, max_iter - taken).after(taken)


def _on_its_gram(problem: Problem, near: Solution, tol: float, max_iter: int) -> Solution | None:
    """None unless it converges."""

    def score(beta: np.ndarray) -> Point:
        point = problem.evaluate(beta, Gram.NONE)
        return replace(point, residual_squares=min(point.residual_squares, near.point.residual_squares))

    try:
        found = anderson(problem, score, near.point, near.factor, tol, max_iter, _SLOWEST_RATE)
    except DataError:  # if the fault is on IRLS's own path, it will meet it too
        return None
    return found if found.outcome == Outcome.CONVERGED else None
