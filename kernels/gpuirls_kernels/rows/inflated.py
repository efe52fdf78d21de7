"""Zero-inflated counts. With chance pi = expit(zeta) a row is an extra zero, and otherwise a count of mean mu = exp(eta).

The predictors are eta, zeta and, for a negative binomial whose theta is estimated, log theta.
"""

import math
from typing import NamedTuple

from gpuirls_kernels.arguments import read, triangle, write
from gpuirls_kernels.code import factory
from gpuirls_kernels.primitives import exp, log1p
from gpuirls_kernels.rows import JointRow, JointTerms, Observation, Predictors
from gpuirls_kernels.rows.glm import Shape, log_theta_derivatives
from gpuirls_kernels.rows.links import LINKS, logit_tails
from gpuirls_kernels.rows.special import lgamma, stirling_remainder

COUNT, INFLATION, LOG_THETA = 0, 1, 2  # the predictors


class Count(NamedTuple):
    """The count's log-probability c, and its derivatives in eta and in t = log theta."""

    c: float
    c_eta: float
    c_eta_eta: float
    c_t: float
    c_t_t: float
    c_eta_t: float


class ZeroSums(NamedTuple):
    """What the starts need. They are zero for the negative binomial. Each row counts as far as it is no extra zero."""

    zeros: float  # of every row
    poisson_zeros: float  # that the count alone would give, of every row
    overdispersion: float  # (y - mu)^2 - y, which is twice d log-likelihood / d (1 / theta) at the Poisson limit
    squared_means: float


def _poisson(eta: float, mu: float, y: float, theta: float) -> Count:
    """c = y eta - mu - log y!"""
    return Count(y * eta - mu - lgamma(y + 1.0), y - mu, -mu, 0.0, 0.0, 0.0)


def _negative_binomial(eta: float, mu: float, y: float, theta: float) -> Count:
    """c = log(Gamma(theta + y) / (Gamma(theta) theta^y)) + y eta - (theta + y) log(1 + mu / theta) - log y!

    The first term comes from Stirling's formula, so that it keeps its digits where theta is large.
    """
    rising = (theta + y - 0.5) * log1p(y / theta) - y + stirling_remainder(theta + y) - stirling_remainder(theta)
    share, rest = theta / (theta + mu), mu / (theta + mu)
    c_t, c_t_t = log_theta_derivatives(y, mu, theta)
    return Count(
        c=rising + y * eta - (theta + y) * log1p(mu / theta) - lgamma(y + 1.0),
        c_eta=share * (y - mu),
        c_eta_eta=-share * rest * (theta + y),
        c_t=c_t,
        c_t_t=c_t_t,
        c_eta_t=share * rest * (y - mu),
    )


@factory
def fit(family: str, free_theta: bool) -> JointRow[Shape, ZeroSums]:
    """A zero is an extra one with chance r = expit(zeta - c), and any other row has r = 0. For a, b among eta and t:

    loss = -w log(pi [y = 0] + (1 - pi) exp(c))
    score_a = w (1 - r) c_a                                score_zeta = w (r - pi)
    curvature_ab = -w (1 - r) (c_ab + r c_a c_b)           curvature_zeta_zeta = w (pi (1 - pi) - r (1 - r))
    curvature_a_zeta = w r (1 - r) c_a

    The curvature is the observed one, which need not be positive.
    """
    is_poisson, inverse_link = family == "poisson", LINKS["log"].inverse
    count_at = _poisson if is_poisson else _negative_binomial

    def terms(predictors: Predictors, observation: Observation, parameters: Shape) -> JointTerms[ZeroSums]:
        y, weight, is_zero = observation.y, observation.weight, observation.y == 0.0
        eta, zeta = read(predictors.eta, COUNT) + predictors.offset, read(predictors.eta, INFLATION)
        theta = exp(read(predictors.eta, LOG_THETA)) if free_theta else parameters.shape
        mu = inverse_link(eta)[0]
        count, before = count_at(eta, mu, y, theta), logit_tails(zeta)
        after = logit_tails(zeta - count.c)

        # A logistic tail's hazard is the other tail.
        pi, not_pi = before.upper_hazard, before.lower_hazard
        r, not_r = after.upper_hazard if is_zero else 0.0, after.lower_hazard if is_zero else 1.0
        # The likelier way to a zero, over its share of both ways, loses no digits.
        as_count = before.log_upper + count.c - (after.log_upper if is_zero else 0.0)
        log_likelihood = before.log_lower - after.log_lower if r > 0.5 else as_count

        counted, doubt = weight * not_r, weight * r * not_r
        write(predictors.score, COUNT, counted * count.c_eta)
        write(predictors.score, INFLATION, weight * (r * not_pi - not_r * pi))
        if free_theta:
            write(predictors.score, LOG_THETA, counted * count.c_t)
        if predictors.wants_curvature:
            curvature, pull = predictors.curvature, doubt * count.c_eta
            write(curvature, triangle(COUNT, COUNT), -counted * count.c_eta_eta - pull * count.c_eta)
            write(curvature, triangle(INFLATION, COUNT), pull)
            write(curvature, triangle(INFLATION, INFLATION), weight * pi * not_pi - doubt)
            if free_theta:
                write(curvature, triangle(LOG_THETA, COUNT), -counted * count.c_eta_t - pull * count.c_t)
                write(curvature, triangle(LOG_THETA, INFLATION), doubt * count.c_t)
                write(curvature, triangle(LOG_THETA, LOG_THETA), -counted * count.c_t_t - doubt * count.c_t * count.c_t)

        sums = ZeroSums(0.0, 0.0, 0.0, 0.0)
        if is_poisson:
            excess = counted * (y - mu) * (y - mu) - counted * y
            sums = ZeroSums(weight if is_zero else 0.0, weight * exp(-mu), excess, counted * mu * mu)
        return JointTerms(-weight * log_likelihood if log_likelihood > -math.inf else math.inf, weight, sums)

    return JointRow(terms, Shape, ZeroSums)
