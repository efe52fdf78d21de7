"""The random-clumped multinomial's likelihood and its first two derivatives, in O(k) a row.

A row has counts t_j, which add up to m. One category, j, is the leader, with probability pi_j, and each respondent
follows it with probability rho. With odds o = rho / (1 - rho), the log-likelihood is

    constant + sum_j t_j log pi_j - m log(1 + o) + logsumexp_j(a_j),    a_j = log pi_j + t_j log(1 + o / pi_j)

The softmax of a is each category's chance of being the leader, given the counts. If j leads, each of its t_j
respondents is a follower with probability o / (o + pi_j).
"""

import math
from typing import NamedTuple

from gpuirls_kernels.arguments import F64
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.primitives import advance, exp, log, log1p, worker, workers
from gpuirls_kernels.rows.links import logit_tails

_LARGEST_EXPONENT = 300.0  # products of two such exponentials stay in range
VALUE, RHO_SLOPE, RHO_SECOND = range(3)  # a row's scalars: the value, and its derivatives in logit rho
ROW_SCALARS = 3


class Counts(NamedTuple):
    x: F64  # each row holds its counts, and then its covariates
    row_stride: int
    categories: int
    covariates: int


class Estimate(NamedTuple):
    log_pi: F64
    inverse_pi: F64
    beta: F64  # logit rho's intercept, and then its slopes


class Derivatives(NamedTuple):
    """For each row, of all but the terms that are linear in the counts."""

    slope: F64  # in each log pi_j
    diagonal: F64  # the Hessian in log pi is diag(this) - slope slope'
    cross: F64  # in each log pi_j and logit rho
    scalars: F64


def _followers(count: float, odds: float, inverse_pi: float) -> tuple[float, float]:
    """Their mean and variance, if this category leads."""
    ratio = odds * inverse_pi
    independent = 1.0 / (1.0 + ratio)
    mean = count * ratio * independent
    return mean, mean * independent


def _leader_weights(t: F64, categories: int, estimate: Estimate, odds: float, weights: F64) -> float:
    """Fills `weights` with exp(a_j - max a), and returns max a."""
    for j in range(categories):
        weights[j] = estimate.log_pi[j] + t[j] * log1p(odds * estimate.inverse_pi[j])
    largest = -math.inf
    for j in range(categories):
        largest = max(largest, weights[j])
    for j in range(categories):
        weights[j] = exp(max(weights[j] - largest, -_LARGEST_EXPONENT))
    return largest


@factory
def terms() -> Kernel:
    """Fills `out` for rows `start` to `stop`. Its first line is that of row `start`."""

    def kernel(start: int, stop: int, counts: Counts, estimate: Estimate, out: Derivatives) -> None:
        k = counts.categories
        for row in range(start + worker(), stop, workers()):
            t, line = advance(counts.x, row * counts.row_stride), (row - start) * k
            logit = estimate.beta[0]
            for j in range(counts.covariates):
                logit += estimate.beta[1 + j] * t[k + j]
            logit = min(logit, _LARGEST_EXPONENT)
            tails, odds = logit_tails(logit), exp(logit)
            rho, rest = tails.upper_hazard, tails.lower_hazard

            # A thread has no room for k numbers of its own, so the row's three lines hold these until the last loop.
            weights, means, variances = advance(out.slope, line), advance(out.cross, line), advance(out.diagonal, line)
            largest = _leader_weights(t, k, estimate, odds, weights)
            for j in range(k):
                means[j], variances[j] = _followers(t[j], odds, estimate.inverse_pi[j])

            # The number of followers, whoever leads.
            m = total = mean = spread = 0.0
            for j in range(k):
                m, total, mean = m + t[j], total + weights[j], mean + weights[j] * means[j]
            mean, share = mean / total, 1.0 / total
            for j in range(k):
                spread += weights[j] * (variances[j] + (means[j] - mean) ** 2)

            for j in range(k):
                chance, followers, variance = weights[j] * share, means[j], variances[j]
                out.slope[line + j] = chance * (1.0 - followers)
                out.diagonal[line + j] = chance * (variance + (1.0 - followers) ** 2)
                out.cross[line + j] = chance * ((1.0 - followers) * (followers - mean) - variance)
            scalars = advance(out.scalars, ROW_SCALARS * (row - start))
            scalars[VALUE] = m * tails.log_upper + largest + log(total)
            scalars[RHO_SLOPE] = mean - m * rho
            scalars[RHO_SECOND] = spread * share - m * rho * rest

    return kernel
