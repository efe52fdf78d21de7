"""The least loss of models that lack some of a fit's columns, all side by side and with no further Gram."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuirls.backends.request import Gram, prior_weights
from gpuirls.solvers.aliasing import alias_floor
from gpuirls.solvers.batch import Sweeps, batches
from gpuirls.solvers.batch.descent import quasi_newton
from gpuirls.solvers.factor import cholesky
from gpuirls.solvers.irls import Solution
from gpuirls.solvers.problem import Problem


class Least(NamedTuple):
    loss: float
    rank: int


def least_losses(
    problem: Problem, solution: Solution, batch: Sweeps, kept: Sequence[np.ndarray], enough: float
) -> list[Least | None]:
    """For each mask of columns, or None if it must be fitted alone. `enough` is a decrement.

    Each starts where the full fit's quadratic is least without the other columns, and takes that quadratic's curvature.
    """
    size, gram, found = problem.size, solution.point.sums.known_gram, []
    if problem.aliased is not None and problem.aliased.any():  # a column may count once another has gone
        prior = problem.engine.sweep(prior_weights(size, Gram.EXACT)).known_gram
        kept = [cholesky(prior, mask, alias_floor(prior, problem.basis)).keep for mask in kept]

    for members in batches(problem.engine, len(kept), "models"):
        starts, roots, ranks = np.zeros((len(members), size)), np.zeros((len(members), size, size)), []
        for start, root, member in zip(starts, roots, members, strict=True):
            smaller = copy.copy(problem)
            smaller.aliased = ~kept[member]
            factor = smaller.factorize(solution.point)
            start[:] = solution.beta * factor.keep + factor.solve(gram @ (solution.beta * ~factor.keep))
            root[:, : factor.rank] = factor.full_root
            ranks.append(factor.rank)
        descent = quasi_newton(batch, starts, roots, enough)
        found += [
            Least(loss, rank) if settled else None
            for loss, rank, settled in zip(descent.least_loss.tolist(), ranks, descent.settled, strict=True)
        ]
    return found
