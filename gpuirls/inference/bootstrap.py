"""A bootstrap's replicates side by side. Each is the same rows under its own weights, and starts from the fit."""

from dataclasses import replace

import numpy as np

from gpuirls.backends.batch import Members
from gpuirls.backends.protocol import Device, TermsFunction
from gpuirls.design.block import Block
from gpuirls.solvers import leverage
from gpuirls.solvers.batch import Batch, batches
from gpuirls.solvers.batch.descent import irls, quasi_newton
from gpuirls.solvers.irls import Solution
from gpuirls.solvers.problem import Problem
from gpuirls_kernels.code import Code
from gpuirls_kernels.rows import AnyRow

# Under this leverage, at least 20 rows stand behind every direction. A replicate misses them all once in e^20.
_SMALL_LEVERAGE = 0.05


def replicates(
    problem: Problem, solution: Solution, batch: Batch, score_row: Code[AnyRow], members: Members, enough: float
) -> np.ndarray:
    """The user's coefficients, or NaN for a replicate that must be fitted alone. `enough` is a decrement.

    Many rows give each replicate nearly the fit's own curvature, so score sweeps suffice. Otherwise each takes its own
    Grams, which also show whether it has lost a column.
    """
    assert members.salts is not None
    engine, allowed, root = problem.engine, problem.allowed(), solution.factor.full_root
    shares_curvature = (
        engine.is_large()
        and not members.by_cluster
        and engine.each(_largest_leverage, problem.terms(solution.beta), root, combine=max) < _SMALL_LEVERAGE
    )
    params = np.full((len(members.salts), problem.size), np.nan)
    for which in batches(engine, len(params), "replicates"):
        own, starts = replace(batch, members=members.take(which)), np.tile(solution.beta, (len(which), 1))
        if shares_curvature:
            found = quasi_newton(replace(own, row=score_row), starts, np.tile(root, (len(which), 1, 1)), enough)
        else:
            found = irls(own, problem.facts, starts, np.tile(allowed, (len(which), 1)))
        params[which[found.settled]] = np.where(allowed, problem.basis.to_user(found.beta[found.settled]), np.nan)
    return params


def _largest_leverage(context: object, device: Device, block: Block, terms: TermsFunction, root: np.ndarray) -> float:
    return float(leverage.scores(device, block, terms(context, device, block)[1], root).max())
