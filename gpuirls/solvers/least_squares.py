"""The least-squares fit that other models start from."""

from dataclasses import replace

import numpy as np

from gpuirls.backends.request import Gram
from gpuirls.design.checks import require_rows
from gpuirls.engine.engine import Engine
from gpuirls.solvers.irls import Solution, irls
from gpuirls.solvers.problem import Facts, Problem, Qr
from gpuirls_kernels.rows import glm

GAUSSIAN = glm.fit("gaussian", "identity")
NO_SHAPE = glm.Shape(0.0)
_MOST_REFINEMENTS = 10


def least_squares(engine: Engine, qr: Qr = Qr.IF_NEEDED, polish: bool = True) -> tuple[Problem, Solution]:
    """One Gram. Without `polish` there is no second sweep, and the solution's point is still the one at zero."""
    problem = Problem(engine, GAUSSIAN, NO_SHAPE, Facts(linear=True, monotone=True, qr=qr))
    at_zero = problem.evaluate(np.zeros(engine.basis.size), Gram.EXACT)
    require_rows(at_zero.sums.count)
    pause = None if polish else lambda point, decrement: True
    solution = irls(problem, at_zero, engine.options.tol, _MOST_REFINEMENTS, stage=None, pause=pause)
    engine.log("least squares")
    if polish:
        return problem, solution
    residual_squares = abs(at_zero.residual_squares - solution.beta @ at_zero.sums.score)  # y'Wy - b'X'Wy
    return problem, replace(solution, point=replace(at_zero, residual_squares=residual_squares))
