"""The least-squares fit that other models start from."""

from dataclasses import replace

import numpy as np

from gpuirls.backends.protocol import Gram
from gpuirls.design.checks import require_rows
from gpuirls.engine.engine import Engine
from gpuirls.solvers.irls import Solution, irls
from gpuirls.solvers.problem import Problem
from gpuirls_kernels.code import Code


def least_squares(engine: Engine, force_qr: bool = False, polish: bool = True) -> tuple[Problem, Solution]:
    """One Gram. Without `polish`, the point is the one at zero, and its spread is an estimate of the residuals'."""
    problem = Problem(engine, Code("rows.glm.fit", ("gaussian", "identity")))
    problem.linear = problem.monotone = True
    problem.force_qr = force_qr
    point = problem.evaluate(np.zeros(engine.basis.size), Gram.EXACT)
    require_rows(point.sums.count)
    solution = irls(problem, point, engine.options.tol, 10, None, pause=None if polish else lambda *_: True)
    engine.log("least squares")
    if polish:
        return problem, solution
    return problem, replace(solution, point=replace(point, spread=abs(point.spread - solution.beta @ point.sums.score)))
