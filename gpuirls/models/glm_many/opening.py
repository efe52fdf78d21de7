"""The start of a batch of GLMs: what each member's response says, its null model, and its first point."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from gpuirls.backends.batch import BatchSums
from gpuirls.backends.request import Gram, prior_weights
from gpuirls.models.glm.families import Family
from gpuirls.models.glm.response import ResponseSummary
from gpuirls.models.glm.scoring import RETREATS
from gpuirls.solvers.batch import Batch
from gpuirls.solvers.batch.descent import irls
from gpuirls.solvers.batch.factor import factorize, unwhiten, whiten
from gpuirls.solvers.problem import Facts
from gpuirls_kernels.rows import Nothing, glm
from gpuirls_kernels.rows.families import FAMILIES
from gpuirls_kernels.rows.tally import LOSS, SQUARES

_FITTED_LEVEL = 1e-12  # a decrement, as a share of the loss, at which a null model needs no step


@dataclass(frozen=True)
class Responses:
    summary: ResponseSummary
    crossed: np.ndarray  # X'Wy
    grams: np.ndarray  # X'WX, if the members' rows differ and `_has_first_step`
    usable: np.ndarray  # they are all in range, and their mean is inside it
    are_small_counts: bool = False

    def for_log_linear(self) -> "Responses":
        """With what `glm.log_linear` omits. The deviance from a mean of one is 2 w (y log y - y + 1)."""
        omitted = self.summary.deviance_from_one / 2 - self.summary.weight
        return replace(self, summary=self.summary._replace(omitted_loss=omitted))


def _has_first_step(batch: Batch, family: Family) -> bool:
    """Whether the null model's loss, and Newton's step from it, follow from the responses' sums."""
    is_level = batch.engine.basis.layout.intercept and "offset" not in batch.engine.labels
    return is_level and family.is_canonical and family.kernel in ("binomial", "poisson")


def summarize_responses(batch: Batch, family: Family, count: int) -> Responses:
    """Zeros and ones, and small counts, are spared the logarithms."""
    zeros, limits = np.zeros((count, batch.engine.basis.size)), FAMILIES[family.kernel]
    has_own_rows = batch.members.responses is None or batch.members.have_gaps
    gram = Gram.EXACT if has_own_rows and _has_first_step(batch, family) else Gram.NONE

    def responses(sums: BatchSums, own: glm.ResponseSums, are_small_counts: bool = False) -> Responses:
        mean = np.divide(own.weighted_response, own.total_weight)
        constants = own.likelihood_constant, own.omitted_loss, own.deviance_from_one
        usable = sums.valid & (own.impossible == 0) & (limits.lowest < mean) & (mean < limits.highest)
        return Responses(
            ResponseSummary(sums.count, own.total_weight, mean, *constants),
            sums.score,
            sums.gram,
            usable,
            are_small_counts,
        )

    if family.kernel == "binomial":
        sums = replace(batch, row=glm.binary_sums(), parameters=Nothing()).sums(zeros, gram)
        if not np.any(glm.BinarySums(*sums.own).not_binary):
            return responses(sums, glm.ResponseSums(*sums.own, *np.zeros((3, count))))
    elif family.kernel == "poisson":
        sums = replace(batch, row=glm.small_count_sums()).sums(zeros, gram)
        if not np.any((own := glm.ResponseSums(*sums.own)).impossible):
            return responses(sums, own, are_small_counts=True)
    sums = replace(batch, row=glm.response_sums(family.kernel)).sums(zeros, gram)
    return responses(sums, glm.ResponseSums(*sums.own))


class Opening(NamedTuple):
    beta: np.ndarray  # NaN for a member that is not usable, which ends its part in the sweeps
    sums: BatchSums  # there, with the Gram
    null_loss: np.ndarray  # NaN where it was not found


def _flat_start(batch: Batch, family: Family, responses: Responses) -> np.ndarray:
    """The coefficients that give every row about its member's mean. They are NaN for a member that is not usable."""
    beta = np.zeros(responses.crossed.shape)
    if batch.engine.basis.layout.intercept:
        means, places = np.unique(responses.summary.mean, return_inverse=True)
        beta[:, 0] = np.array(list(map(family.level, means.tolist())))[places]
    beta[~responses.usable] = np.nan
    return beta


def start_as_alone(batch: Batch, family: Family, responses: Responses, allowed: np.ndarray) -> np.ndarray:
    """R's start, as a lone fit takes it. A loss that is not convex may have several minima, and the start picks one."""
    opening = replace(batch, row=glm.start(family.kernel, family.link)).sums(np.zeros(allowed.shape), Gram.EXACT)
    roots = factorize(opening.gram, allowed, batch.engine.basis)
    flat = _flat_start(batch, family, responses)
    wanted = np.where(responses.usable[:, None], unwhiten(roots, whiten(roots, opening.score)), np.nan)

    beta, doubtful = wanted.copy(), np.flatnonzero(responses.usable)
    for share in RETREATS:
        if len(doubtful):
            doubtful = doubtful[~batch.take(doubtful).sums(beta[doubtful]).valid]
            beta[doubtful] = flat[doubtful] + share * (wanted - flat)[doubtful]
    return beta


def open_batch(batch: Batch, family: Family, facts: Facts, responses: Responses) -> Opening:
    """At the null model's fit, or one step beyond it."""
    engine, summary = batch.engine, responses.summary
    beta = _flat_start(batch, family, responses)
    if not engine.basis.layout.intercept:
        sums = batch.sums(beta, Gram.EXACT)
        return Opening(beta, sums, sums.loss.copy())

    if family.is_log_linear and "offset" in engine.labels:  # the level at which the fitted total is right
        total = summary.weight * summary.mean
        beta[:, 0] += np.log(total / (total - batch.sums(beta).score[:, 0]))
    elif _has_first_step(batch, family) and (responses.are_small_counts or family.kernel == "binomial"):
        return _past_the_level(batch, family, beta, responses)
    sums = batch.sums(beta, Gram.EXACT)
    if not (
        sums.score[:, 0] ** 2 / sums.gram[:, 0, 0] > _FITTED_LEVEL * np.abs(sums.loss + summary.omitted_loss)
    ).any():
        return Opening(beta, sums, sums.loss.copy())
    null = irls(batch, facts, beta, np.broadcast_to(np.arange(engine.basis.size) == 0, beta.shape), sums)
    return Opening(null.point, null.sums, np.where(null.settled, null.least_loss, np.nan))


def _past_the_level(batch: Batch, family: Family, level: np.ndarray, responses: Responses) -> Opening:
    """At a constant mean m, with the variance v, Newton's step needs no sweep:

        (X'WX)^-1 (X'Wy - m X'W1) / v

    A member that it harms begins at its level.
    """
    basis, weight, mean, grams = batch.engine.basis, responses.summary.weight, responses.summary.mean, responses.grams
    if not grams.size:
        grams = batch.engine.sweep(prior_weights(basis.size, Gram.EXACT)).known_gram[None]
    roots = np.broadcast_to(factorize(grams, np.ones(basis.size, bool), basis), (len(level), basis.size, basis.size))
    is_binomial = family.kernel == "binomial"
    variance, loss = (mean * (1 - mean), entr(mean) + entr(1 - mean)) if is_binomial else (mean, mean + entr(mean))
    null_loss = np.where(responses.usable, weight * loss, np.nan)

    step = unwhiten(roots, whiten(roots, score := responses.crossed - mean[:, None] * grams[:, 0])) / variance[:, None]
    if is_binomial:
        beta = level + _as_discriminant(step, np.einsum("kj,kj->k", step, score) / weight, mean)
        sums = batch.sums(beta, Gram.EXACT)
    else:
        beta, sums = _at_the_best_level(level + step, batch.sums(level + step, Gram.EXACT), responses)
    is_better = sums.valid & (sums.loss < null_loss)
    if len(harmed := np.flatnonzero(responses.usable & ~is_better)):
        beta[harmed], sums[harmed] = level[harmed], batch.take(harmed).sums(level[harmed], Gram.EXACT)
    return Opening(beta, sums, null_loss)


def _as_discriminant(step: np.ndarray, explained: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Fisher's linear discriminant, which is nearer the logistic fit. `explained` is the R^2 of the step's predictor s:

    eta = logit(m) + (s - R^2 (1 - 2 m) / (2 m (1 - m))) / (1 - R^2)
    """
    centred = np.column_stack([step[:, 0] - explained * (0.5 - mean) / (mean * (1 - mean)), step[:, 1:]])
    return centred / (1 - explained)[:, None]


def _at_the_best_level(beta: np.ndarray, sums: BatchSums, responses: Responses) -> tuple[np.ndarray, BatchSums]:
    """Under `glm.log_linear`, adding log c to the intercept multiplies every mean by c, so the sums need no sweep.

    With the observed total T and the fitted total F, the best c is T / F. The slopes of a first step are far better than
    its level, so this is worth an iteration.
    """
    observed, fitted = responses.crossed[:, 0], sums.gram[:, 0, 0]
    factor, scalars = observed / fitted, sums.scalars.copy()
    levelled = np.column_stack([beta[:, 0] + np.log(factor), beta[:, 1:]])
    scalars[:, LOSS] = observed - np.einsum("kj,kj->k", levelled, responses.crossed)  # w (mu - y eta)
    scalars[:, SQUARES] = (sums.squares + 2 * observed - fitted) / factor - observed  # w (y^2 / mu - 2 y + mu)
    score = responses.crossed - factor[:, None] * sums.gram[:, 0]
    return levelled, BatchSums(scalars, score, factor[:, None, None] * sums.gram)
