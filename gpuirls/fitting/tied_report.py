"""From the solution of a problem whose coefficients are tied to its parameters, to a fit."""

from dataclasses import replace
from typing import Unpack

import numpy as np

from gpuirls.design.layout import Layout
from gpuirls.fitting.clustered import inverse_diagonal, with_clusters
from gpuirls.fitting.report import Statistics, checked_start, criteria, plain_fit
from gpuirls.inference.joint import joint_sandwich
from gpuirls.inference.sandwich import CovarianceType
from gpuirls.results.fit import Fit
from gpuirls.solvers.factor import Sandwich
from gpuirls.solvers.irls import Outcome, Solution
from gpuirls.solvers.tied import TiedProblem


def given_parameters(problem: TiedProblem, names: tuple[str, ...]) -> np.ndarray | None:
    """Where a checkpoint or the user says to begin. A checkpoint may also hold parameters that have no names."""
    start, resume = problem.engine.options.start, problem.engine.resume
    if resume is not None:
        return problem.from_user(resume)
    return None if start is None else problem.from_user(checked_start(start, len(names), names))


def covariance_of(problem: TiedProblem, solution: Solution, errors: CovarianceType) -> Sandwich:
    """Of the user's parameters. The model's own is the inverse of the observed information."""
    root = solution.factor.full_root
    found = (
        Sandwich(root, np.eye(root.shape[1])) if errors.kind == "model" else joint_sandwich(problem, solution, errors)
    )
    return found._replace(root=problem.to_user_matrix @ root)


def report_tied(
    problem: TiedProblem,
    solution: Solution,
    cov: Sandwich,
    names: tuple[str, ...],
    layout: Layout,
    unbounded: np.ndarray | bool = False,
    **statistics: Unpack[Statistics],
) -> Fit:
    """Any parameters after the `names` are left out. Those that are `unbounded` get no standard error."""
    sums, named = solution.point.sums, slice(len(names))
    matrix, unknown = cov.root @ cov.meat @ cov.root.T, ~solution.factor.keep | unbounded
    matrix[unknown] = matrix[:, unknown] = np.nan
    fit = plain_fit(
        names,
        np.where(problem.aliased, np.nan, problem.to_user(solution.beta))[named],
        matrix[named, named],
        layout,
        nobs=sums.count,
        df_resid=sums.count - problem.rank(),
        converged=solution.outcome == Outcome.CONVERGED,
        n_iter=solution.iterations,
        **criteria(-sums.loss, problem.rank(), sums.count) | statistics,  # type: ignore[arg-type]
    )
    fit = replace(fit, _inner=replace(fit._inner, cluster_df=cov.df))
    if cov.clustering:
        return with_clusters(problem.engine, fit, cov.clustering, inverse_diagonal(cov.root[named]))
    return fit
