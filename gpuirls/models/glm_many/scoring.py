"""Fisher scoring for a batch of GLMs: each member's response, its null model, its fit and its theta."""

from dataclasses import dataclass, replace

import numpy as np

from gpuirls.backends.batch import BatchSums, Members
from gpuirls.backends.request import Gram
from gpuirls.engine.engine import Engine
from gpuirls.models.glm.families import Family
from gpuirls.models.glm.response import ResponseSummary
from gpuirls.models.glm.scoring import facts_of
from gpuirls.models.glm.theta import guess_log_theta, newton_step
from gpuirls.solvers.batch import Batch
from gpuirls.solvers.batch.descent import Descent, irls
from gpuirls.solvers.batch.factor import diagonals, factorize, find_aliased
from gpuirls_kernels.rows import Nothing, glm
from gpuirls_kernels.rows.families import FAMILIES

_MOST_THETA_TURNS = 25  # a member that needs more is not an easy one


@dataclass(frozen=True)
class Scored:
    """A line for each member. Only those that are `settled` hold anything of use."""

    batch: Batch  # with the final theta, if that is free
    responses: np.ndarray  # the members of a `ResponseSummary`
    allowed: np.ndarray
    null_loss: np.ndarray
    fit: Descent
    settled: np.ndarray


def score(engine: Engine, family: Family, members: Members, count: int) -> Scored:
    batch = Batch(engine, glm.fit(family.kernel, family.link), family.parameters, members)
    scored = _with_fixed_shape(batch, family, count)
    return _with_free_theta(scored, family) if family.free_theta else scored


def _responses(batch: Batch, family: Family, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each member's `ResponseSummary`, and whether its responses are all in range."""
    zeros = np.zeros((count, batch.engine.basis.size))
    if family.kernel == "binomial":
        sums = replace(batch, row=glm.binary_sums(), parameters=Nothing()).sums(zeros)
        binary = glm.BinarySums(*sums.own)
        if not np.any(binary.not_binary):
            mean, rest = binary.weighted_response / binary.total_weight, np.zeros((count, 3))
            return np.column_stack([sums.count, binary.total_weight, mean, rest]), sums.valid
    sums = replace(batch, row=glm.response_sums(family.kernel)).sums(zeros)
    own = glm.ResponseSums(*sums.own)
    summary = sums.count, own.total_weight, own.weighted_response / own.total_weight
    constants = own.likelihood_constant, own.omitted_loss, own.deviance_from_one
    return np.column_stack([*summary, *constants]), sums.valid & (own.impossible == 0)


def _with_fixed_shape(batch: Batch, family: Family, count: int, start: np.ndarray | None = None) -> Scored:
    """The null model's fit is also the whole model's start, unless one is given."""
    basis, limits = batch.engine.basis, FAMILIES[family.kernel]
    responses, usable = _responses(batch, family, count)
    summary = ResponseSummary(*responses.T)
    usable &= (limits.lowest < summary.mean) & (summary.mean < limits.highest)
    facts = facts_of(family, float(np.sum(summary.weight) / max(np.sum(summary.nobs), 1)))

    beta, of_null = np.zeros((count, basis.size)), np.zeros((count, basis.size), bool)
    if basis.layout.intercept:
        beta[:, 0], of_null[:, 0] = list(map(family.level, np.asarray(summary.mean).tolist())), True
    beta[~usable] = np.nan  # which ends their part in the sweeps
    sums = batch.sums(beta, Gram.EXACT)
    null_loss = sums.loss.copy()
    if basis.layout.intercept:  # without an offset, it has usually settled at once
        null = irls(batch, facts, beta, of_null, sums)
        beta, sums, null_loss, usable = null.point, null.sums, null.least_loss, usable & null.settled

    allowed, is_certain = _allowed(batch, sums)
    fit = irls(batch, facts, beta, allowed, sums) if start is None else irls(batch, facts, start, allowed)
    return Scored(batch, responses, allowed, null_loss, fit, usable & is_certain & fit.settled)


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
        beta[live], hopeful = fit.beta, fit.settled & (turn > 0 or sums.overdispersion > 0)
        settled[live] = hopeful & (np.abs(steps) <= resolution) & (turn > 0)
        live = live[hopeful & ~settled[live]]

    beta[~settled] = np.nan
    final = _with_fixed_shape(of_theta(np.arange(len(beta))), family, len(beta), start=beta)
    return replace(final, settled=final.settled & settled)
