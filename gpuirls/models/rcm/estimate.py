"""The search for an `rcm` fit, whose rho may lie inside its range or on either end of it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from gpuirls.backends.request import Gram
from gpuirls.engine.engine import Engine
from gpuirls.errors import ConvergenceWarning, DataError, RankWarning, SeparationWarning, listing
from gpuirls.fitting.report import criteria, plain_fit
from gpuirls.models.rcm.clumped import Clumped
from gpuirls.models.rcm.counts import Counts
from gpuirls.results.fit import Fit
from gpuirls.solvers.irls import Outcome, Solution, irls
from gpuirls.solvers.problem import Point

# rho = 0 is always a stationary point, so a start stays well away from it. Slight overdispersion may hide a maximum
# further out, and then a second start is tried.
_LOWEST_START, _HIGHEST_START = 0.05, 0.95
_SLIGHT, _SECOND_START = 0.15, 0.4

_LOWEST_LOGIT = -9.0  # a rho under 1e-4 in every row is taken to be on its way to zero
_LIKELIHOOD_NOISE = 1e-9  # for each cluster
_RUNAWAY_ERROR = 1e3  # a standard error this large, in standardized covariates, is of a coefficient that has no limit


class _Estimate(NamedTuple):
    params: np.ndarray  # the probabilities of the categories that were seen, then rho or its logit's coefficients
    cov: np.ndarray
    llf: float
    converged: bool
    iterations: int


def fit_counts(engine: Engine, counts: Counts) -> Fit:
    if not counts.seen.all():
        unseen = listing(np.array(counts.categories)[~counts.seen])
        engine.warn(UserWarning(f"Never seen, so the probability is 0, with no standard error: {unseen}."))
    return _report(counts, _estimate(engine, counts))


def _estimate(engine: Engine, counts: Counts) -> _Estimate:
    if counts.unanimous is not None:
        return _on_boundary(engine, counts, rho=1.0, iterations=0)
    problem = Clumped(engine, counts)
    solutions = [_newton(problem, start) for start in _starts(problem)]
    best = min(solutions, key=lambda solution: solution.point.sums.loss)
    iterations = sum(solution.iterations for solution in solutions)

    zero_is_better = -best.point.sums.loss < counts.loglikelihood(counts.totals) - _LIKELIHOOD_NOISE * counts.weight
    if best.outcome == Outcome.PAUSED or (best.outcome == Outcome.CONVERGED and zero_is_better):
        return _on_boundary(engine, counts, rho=0.0, iterations=iterations)
    return _in_interior(problem, replace(best, iterations=iterations))


def _newton(problem: Clumped, start: np.ndarray) -> Solution:
    def heads_for_zero(at: Point, decrement: float) -> bool:
        return problem.largest_logit(at.beta) < _LOWEST_LOGIT

    options, point = problem.engine.options, problem.evaluate(start, Gram.EXACT)
    return irls(problem, point, options.tol, options.max_iter, "newton", pause=heads_for_zero)


def _logit(rho: float | np.ndarray) -> np.ndarray:
    return np.log(np.divide(rho, 1 - rho))


def _starts(problem: Clumped) -> list[np.ndarray]:
    engine, counts = problem.engine, problem.counts
    if engine.resume is not None:
        return [engine.resume]
    if engine.options.start is not None:
        return [_given_start(problem, engine.options.start)]
    moment = float(np.clip(np.sqrt(max(counts.overdispersion, 0)), _LOWEST_START, _HIGHEST_START))
    no_slopes = np.zeros(len(counts.covariates.names))
    rhos = [moment, _SECOND_START] if moment < _SLIGHT else [moment]
    return [problem.pack(counts.totals, np.append(_logit(rho), no_slopes)) for rho in rhos]


def _given_start(problem: Clumped, given: np.ndarray) -> np.ndarray:
    """From the form of a fit's `params`."""
    counts, covariates = problem.counts, problem.counts.covariates
    k = len(counts.categories)
    pi, c = given[:k], given[k:] if covariates.names else _logit(given[k:])
    if len(given) != k + len(counts.rho_names) or not np.isfinite(c).all() or not (pi[counts.seen] > 0).all():
        raise DataError(f"start needs {k} positive probabilities, then rho or the coefficients of its logit.")
    intercept, slopes = c[0], c[1:]
    return problem.pack(pi[counts.seen], np.append(intercept + slopes @ covariates.centre, slopes * covariates.spread))


def _in_interior(problem: Clumped, solution: Solution) -> _Estimate:
    engine, counts, k = problem.engine, problem.counts, len(problem.counts.totals)
    params, jacobian = _as_reported(problem, solution.beta)
    cov = jacobian @ solution.factor.inverse @ jacobian.T  # the delta method

    aliased = ~problem.allowed(len(solution.beta))[k - 1 :]
    if aliased.any():
        params[k:][aliased] = cov[k:][aliased] = np.nan
        names = listing(np.array(counts.rho_names)[aliased])
        engine.warn(RankWarning(f"Aliased with earlier columns, and so not estimated: {names}."))

    largest_error = np.sqrt(solution.factor.inverse.diagonal()[k - 1 :].max())
    runaway = bool(counts.covariates.names) and largest_error > _RUNAWAY_ERROR
    converged = solution.outcome == Outcome.CONVERGED and problem.concave and not runaway
    if runaway:
        text = "rho goes to 0 or 1 for some values of x, so its logit's coefficients have no finite estimate."
        engine.warn(SeparationWarning(text))
    elif not converged:
        engine.warn(ConvergenceWarning(f"The fit did not converge in {solution.iterations} iterations."))
    return _Estimate(params, cov, -solution.point.sums.loss, converged, solution.iterations)


def _as_reported(problem: Clumped, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The user's parameters, and their Jacobian in the solver's."""
    covariates = problem.counts.covariates
    pi, c = problem.unpack(beta)
    k = len(pi)
    unstandardize = np.diag(np.append(1.0, 1 / covariates.spread))
    unstandardize[0, 1:] = -covariates.centre / covariates.spread

    jacobian = np.zeros((k + len(c), len(beta)))
    jacobian[:k, : k - 1] = np.delete(np.diag(pi) - np.outer(pi, pi), problem.base, axis=1)
    if covariates.names:
        jacobian[k:, k - 1 :] = unstandardize
        return np.append(pi, unstandardize @ c), jacobian
    rho = expit(c[0])
    jacobian[k, k - 1] = rho * (1 - rho)
    return np.append(pi, rho), jacobian


def _on_boundary(engine: Engine, counts: Counts, rho: float, iterations: int) -> _Estimate:
    """The fit is a multinomial's: at rho = 0 the respondents are independent draws, and at rho = 1 the clusters are."""
    draws = counts.totals if counts.unanimous is None else counts.unanimous
    k, pi = len(draws), draws / draws.sum()
    cov = np.diag(np.append(pi, np.full(len(counts.rho_names), np.nan))) / draws.sum()
    cov[:k, :k] -= np.outer(pi, pi) / draws.sum()

    cause = "every cluster is unanimous" if rho else "the counts are no more dispersed than a multinomial's"
    slopes = len(counts.covariates.names)
    if slopes:
        text = f"rho is {rho:g} throughout, as {cause}. Its logit's coefficients have no finite estimate."
        engine.warn(SeparationWarning(text))
        params = np.concatenate([pi, [np.inf if rho else -np.inf], np.zeros(slopes)])
    else:
        engine.warn(UserWarning(f"rho is {rho:g}, on the boundary, as {cause}. It has no standard error."))
        params = np.append(pi, rho)
    return _Estimate(params, cov, counts.loglikelihood(draws), converged=not slopes, iterations=iterations)


def _report(counts: Counts, estimate: _Estimate) -> Fit:
    """The categories that were never seen get their places back."""
    names = (*(f"pi[{name}]" for name in counts.categories), *counts.rho_names)
    fitted = np.append(counts.seen, np.ones(len(counts.rho_names), bool))
    params, cov = np.zeros(len(names)), np.full((len(names), len(names)), np.nan)
    params[fitted], cov[np.ix_(fitted, fitted)] = estimate.params, estimate.cov
    free = int((~np.isnan(estimate.params)).sum()) - 1  # the probabilities sum to one
    return plain_fit(
        names,
        params,
        cov,
        nobs=counts.nobs,
        df_resid=counts.nobs - free,
        converged=estimate.converged,
        n_iter=estimate.iterations,
        **criteria(estimate.llf, free, counts.nobs),
    )
