"""Survival laws, for a standardized z. All are log-concave. Only the log-gamma law uses its `shape`."""

from collections.abc import Callable
from typing import NamedTuple

from gpuirls_kernels.primitives import exp, expm1, log, log1p
from gpuirls_kernels.rows.links import cloglog_tails, logit_tails
from gpuirls_kernels.rows.special import LOG_ROOT_TWO_PI, TINY, Tails, normal_tails, stirling_remainder

_LARGEST_Z = 600.0  # leaves room for exp(z) times any shape
_MOST_TERMS = 100_000  # both expansions need a few times sqrt(shape)
_CONVERGED = 1e-16


class Density(NamedTuple):
    log_density: float
    slope: float  # of -log f, in z
    curvature: float  # of -log f


class Law(NamedTuple):
    density: Callable[[float, float], Density]  # (z, shape)
    tails: Callable[[float, float], Tails]


def _extreme_value(z: float, shape: float) -> Density:
    """log f = z - exp(z)"""
    t = exp(z)
    return Density(z - t, t - 1.0, t)


def _normal(z: float, shape: float) -> Density:
    return Density(-0.5 * z * z - LOG_ROOT_TWO_PI, z, 1.0)


def _logistic(z: float, shape: float) -> Density:
    """f = F (1 - F)"""
    tails = logit_tails(z)
    lower, upper = tails.upper_hazard, tails.lower_hazard
    return Density(tails.log_lower + tails.log_upper, lower - upper, 2.0 * lower * upper)


def _log_gamma(z: float, shape: float) -> Density:
    """The log of a gamma variable of mean one: log f = a log a - lgamma(a) + a (z - exp(z)), for shape a."""
    excess = expm1(z)
    constant = 0.5 * log(shape) - LOG_ROOT_TWO_PI - stirling_remainder(shape)
    return Density(constant + shape * (z - excess), shape * excess, shape * exp(z))


def _lower_tail_over_density(x: float, shape: float) -> float:
    """The series of x^n / (a (a + 1) ... (a + n))."""
    total = term = 1.0 / shape
    for n in range(1, _MOST_TERMS):
        term *= x / (shape + n)
        total += term
        if not term / total > _CONVERGED:
            break
    return total


def _upper_tail_over_density(x: float, shape: float) -> float:
    """The continued fraction 1 / (x + 1 - a + 1 (a - 1) / (x + 3 - a + 2 (a - 2) / ...)), by Lentz's method."""
    denominator = x + 1.0 - shape
    fraction = d = 1.0 / denominator
    c = 1.0 / TINY
    for n in range(1, _MOST_TERMS):
        numerator = n * (shape - n)
        denominator += 2.0
        d, c = 1.0 / (numerator * d + denominator), denominator + numerator / c
        fraction *= d * c
        if not abs(d * c - 1.0) > 4.0 * _CONVERGED:  # a product of two rounded numbers gets no closer to one
            break
    return fraction


def _log_gamma_tails(z: float, shape: float) -> Tails:
    """The incomplete gamma function. Each expansion converges quickly on its own side of x = a + 1."""
    z = min(z, _LARGEST_Z)
    x, log_density = shape * exp(z), _log_gamma(z, shape).log_density
    is_lower = x < shape + 1.0
    ratio = _lower_tail_over_density(x, shape) if is_lower else _upper_tail_over_density(x, shape)
    log_tail = log_density + log(ratio)
    log_rest = log1p(-exp(log_tail))
    if is_lower:
        return Tails(log_tail, log_rest, 1.0 / ratio, exp(log_density - log_rest))
    return Tails(log_rest, log_tail, exp(log_density - log_rest), 1.0 / ratio)


LAWS = {
    "extreme_value": Law(_extreme_value, lambda z, shape: cloglog_tails(z)),
    "normal": Law(_normal, lambda z, shape: normal_tails(z)),
    "logistic": Law(_logistic, lambda z, shape: logit_tails(z)),
    "log_gamma": Law(_log_gamma, _log_gamma_tails),
}
