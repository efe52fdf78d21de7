"""A path of penalties for a likelihood that is solved by Newton's method, with a fresh Hessian at every step.

Ordinal, zero-inflated, Firth's and absorbed fits, and those with a free theta, are penalized in this way. A plain GLM
has the quicker coordinate descent of `path.py`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuirls.backends.request import Gram
from gpuirls.errors import ConvergenceWarning, Warn
from gpuirls.models.glm.penalties import Penalties, path_details
from gpuirls.models.glm.strengths import Strengths
from gpuirls.results.fit import Fit
from gpuirls.solvers.elastic_net import Penalty
from gpuirls.solvers.factor import Factor
from gpuirls.solvers.irls import Outcome, Solution
from gpuirls.solvers.problem import Problem


class Optimum(NamedTuple):
    """The minimum under one penalty."""

    beta: np.ndarray  # in the solver's basis
    score: np.ndarray
    params: np.ndarray  # as the user sees them
    converged: bool
    iterations: int

    @classmethod
    def of(cls, problem: Problem, solution: Solution, names: int) -> "Optimum":
        """Any parameters beyond the first `names` are left out, as a fit may end with or without log theta."""
        beta = problem.feasible(solution.beta)
        score, params = solution.point.sums.score, problem.to_user(beta)
        return cls(
            beta[:names], score[:names], params[:names], solution.outcome == Outcome.CONVERGED, solution.iterations
        )


@dataclass(frozen=True)
class FollowedPath:
    alphas: tuple[float, ...]
    optima: list[Optimum]
    strengths: Strengths

    def applied_to(self, fit: Fit, loss: float, warn: Warn) -> Fit:
        """Makes a penalized fit of the plain report at the last optimum, where the summed loss is `loss`."""
        last, weight = self.optima[-1], self.strengths.weight
        converged = all(own.converged for own in self.optima)
        if fit.converged and not converged:
            warn(ConvergenceWarning("The fits at some of the larger penalties did not converge. Raise max_iter."))
        zeros = int(np.count_nonzero(fit.params == 0))
        on_bounds = np.isin(fit.names, fit.details.get("on_a_bound", []))
        df_resid = fit.df_resid + int(np.count_nonzero((fit.params == 0) & ~on_bounds))
        details = {name: value for name, value in fit.details.items() if not name.endswith("_se")}
        details |= path_details(self.alphas, len(self.alphas) - 1, [own.params for own in self.optima])
        return replace(
            fit,
            df_resid=df_resid,
            scale=fit.scale * fit.df_resid / df_resid if fit._inner.student and df_resid > 0 else fit.scale,
            converged=fit.converged and converged,
            n_iter=sum(own.iterations for own in self.optima),
            llf=None,
            aic=None,
            bic=None,
            objective=(loss + self.strengths.penalty(self.alphas[-1], weight)(last.beta)) / weight,
            details=details | {"nonzero_coefficients": int(np.isfinite(fit.params).sum()) - zeros},
            _inner=replace(fit._inner, covariance=None, inverse_gram=None, student=False),
        )


def follow_path(strengths: Strengths, penalties: Penalties, solve: Callable[[Penalty], Optimum]) -> FollowedPath:
    """Calls `solve` for each penalty, from the largest down. It should start from its last answer."""
    alphas = penalties.alphas
    if alphas is None:
        null = solve(strengths.penalty(math.inf, strengths.weight))
        alphas = strengths.automatic_alphas(null.beta, null.score)
    return FollowedPath(alphas, [solve(strengths.penalty(alpha, strengths.weight)) for alpha in alphas], strengths)


def without_penalty(problem: Problem, solution: Solution) -> Solution:
    """Takes the penalty off the problem, and gives the solution with the likelihood's own sums, for its report."""
    beta = problem.feasible(solution.beta)
    problem.penalty = None
    # The report's covariance is discarded, and the penalized Hessian's conditioning is nothing to warn of.
    factor = Factor.of_identity(solution.factor.keep)
    return replace(solution, beta=beta, point=problem.evaluate(beta, Gram.NONE), factor=factor)
