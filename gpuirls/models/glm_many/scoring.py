"""Fisher scoring for a batch of GLMs: each member's aliased columns, its fit and its theta."""

from dataclasses import dataclass, replace

import numpy as np

from gpuirls.backends.batch import BatchSums, Members
from gpuirls.engine.engine import Engine
from gpuirls.models.glm.families import Family
from gpuirls.models.glm.response import ResponseSummary
from gpuirls.models.glm.scoring import facts_of
from gpuirls.models.glm.theta import guess_log_theta, newton_step
from gpuirls.models.glm_many.opening import open_batch, start_as_alone, summarize_responses
from gpuirls.solvers.batch import Batch
from gpuirls.solvers.batch.descent import Descent, irls
from gpuirls.solvers.batch.factor import diagonals, factorize, find_aliased
from gpuirls_kernels.rows import glm

_CANCELLATION = 1e-6
_MOST_THETA_TURNS = 25  # a member that needs more is not an easy one


@dataclass(frozen=True)
class Scored:
    """A line for each member. Only those that are `settled` hold anything of use."""

    batch: Batch  # with the final theta, if that is free
    responses: np.ndarray  # the members of a `ResponseSummary`, whose omitted loss is that of the batch's row function
    allowed: np.ndarray
    null_loss: np.ndarray
    fit: Descent
    settled: np.ndarray


def score(engine: Engine, family: Family, members: Members, count: int) -> Scored:
    batch = Batch(engine, glm.fit(family.kernel, family.link), family.parameters, members)
    scored = _with_fixed_shape(batch, family, count)
    return _with_free_theta(scored, family) if family.free_theta else scored


def _with_fixed_shape(batch: Batch, family: Family, count: int, start: np.ndarray | None = None) -> Scored:
    responses = summarize_responses(batch, family, count)
    if family.is_log_linear and responses.are_small_counts:
        batch, responses = replace(batch, row=glm.log_linear()), responses.for_log_linear()
    summary = responses.summary
    mean_weight = float(np.sum(summary.weight) / max(np.sum(summary.nobs), 1))
    facts = facts_of(
        family, mean_weight, mean=float(np.min(np.abs(summary.mean), where=responses.usable, initial=np.inf))
    )

    opening = open_batch(batch, family, facts, responses)
    allowed, is_certain = _allowed(batch, opening.sums)
    if start is None and not family.has_convex_loss:
        start = start_as_alone(batch, family, responses, allowed)
    fit = (
        irls(batch, facts, opening.beta, allowed, opening.sums) if start is None else irls(batch, facts, start, allowed)
    )
    settled = np.isfinite(opening.null_loss) & is_certain & fit.settled
    settled &= ((fit.point == 0) | allowed).all(axis=1)  # the opening may have moved a column that proves aliased
    # A deviance that is the difference of far larger sums is left to a lone fit.
    settled &= fit.least_loss + summary.omitted_loss > _CANCELLATION * np.abs(summary.omitted_loss)
    return Scored(batch, np.column_stack(summary), allowed, opening.null_loss, fit, settled)


def _allowed(batch: Batch, sums: BatchSums) -> tuple[np.ndarray, np.ndarray]:
    """A mask of each member's columns that are not aliased, and whether that is certain."""
    allowed, is_certain = np.ones(sums.score.shape, bool), np.ones(len(sums.score), bool)
    roots = factorize(sums.gram, allowed, batch.engine.basis)
    if len(deficient := np.flatnonzero(sums.valid & (diagonals(roots) == 0).any(axis=1))):
        aliased, is_certain[deficient] = find_aliased(batch.take(deficient), len(deficient))
        allowed[deficient] = ~aliased
    return allowed, is_certain


def _with_free_theta(poisson: Scored, family: Family) -> Scored:
    """Alternates a Newton step in each log theta with the coefficients' fit. Counts that are not overdispersed drop out."""
    engine, beta, summary = poisson.batch.engine, poisson.fit.beta, ResponseSummary(*poisson.responses.T)
    family = replace(family, shape=1.0)  # each member's own takes its place
    facts, row = facts_of(family, 1.0), glm.fit(family.kernel, family.link)
    log_theta = guess_log_theta(summary.mean, poisson.fit.sums.squares / summary.weight)

    def of_theta(which: np.ndarray) -> Batch:
        return replace(poisson.batch, row=row, parameters=glm.Shape(np.exp(log_theta))).take(which)

    live, settled = np.flatnonzero(poisson.settled), np.zeros(len(beta), bool)
    for turn in range(min(_MOST_THETA_TURNS, engine.options.max_iter)):
        if not len(live):
            break
        in_theta = replace(of_theta(live), row=glm.theta(family.link), parameters=glm.LogTheta(log_theta[live]))
        sums = glm.ThetaSums(*in_theta.sums(beta[live]).own)
        log_theta[live], steps, resolution = newton_step(
            log_theta[live], sums.score, sums.curvature, engine.options.tol
        )
        fit = irls(of_theta(live), facts, beta[live], poisson.allowed[live])
        beta[live], is_finite = fit.beta, fit.settled & (turn > 0 or sums.overdispersion > 0)
        settled[live] = is_finite & (np.abs(steps) <= resolution) & (turn > 0)
        live = live[is_finite & ~settled[live]]

    beta[~settled] = np.nan
    final = _with_fixed_shape(of_theta(np.arange(len(beta))), family, len(beta), start=beta)
    return replace(final, settled=final.settled & settled)
