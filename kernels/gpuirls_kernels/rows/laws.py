"""Survival laws, for a standardized z. All are log-concave, and their tails are computed as logs.

`density` gives log f and the first two derivatives of -log f. `tails` gives log F, log S, f / F and f / S.
"""

from collections.abc import Callable
from typing import NamedTuple

from gpuirls_kernels.primitives import exp, expm1, log, log1p
from gpuirls_kernels.rows.links import cloglog_tails, logit_tails
from gpuirls_kernels.rows.special import LOG_ROOT_TWO_PI, TINY, normal_tails, stirling_remainder


class Law(NamedTuple):
    density: Callable[[float, float], tuple[float, float, float]]  # (z, shape)
    tails: Callable[[float, float], tuple[float, float, float, float]]


def _extreme_value(z: float, shape: float) -> tuple[float, float, float]:
    t = exp(z)
    return z - t, t - 1.0, t


def _logistic(z: float, shape: float) -> tuple[float, float, float]:
    log_lower, log_upper, upper, lower = logit_tails(z)
    return log_lower + log_upper, lower - upper, 2.0 * lower * upper


def _log_gamma(z: float, shape: float) -> tuple[float, float, float]:
    """The log of a gamma variable of mean one."""
    excess = expm1(z)
    constant = 0.5 * log(shape) - LOG_ROOT_TWO_PI - stirling_remainder(shape)
    return constant + shape * (z - excess), shape * excess, shape * exp(z)


def _log_gamma_tails(z: float, shape: float) -> tuple[float, float, float, float]:
    """The lower tail's series or the upper tail's continued fraction, whichever converges; each is that tail over f."""
    x, log_density = shape * exp(min(z, 600.0)), _log_gamma(min(z, 600.0), shape)[0]
    lower = x < shape + 1.0
    b = x + 1.0 - shape
    ratio = term = 1.0 / (shape if lower else b)
    ahead = 1.0 / TINY
    for n in range(1, 100_000):
        if lower:
            term *= x / (shape + n)
            ratio += term
            change = term / ratio
        else:  # Lentz's method
            a = n * (shape - n)
            b += 2.0
            term, ahead = 1.0 / (a * term + b), b + a / ahead
            ratio *= term * ahead
            change = abs(term * ahead - 1.0) / 4.0
        if not change > 1e-16:
            break
    own = log_density + log(ratio)
    other = log1p(-exp(own))
    if lower:
        return own, other, 1.0 / ratio, exp(log_density - other)
    return other, own, exp(log_density - other), 1.0 / ratio


LAWS = {
    "extreme_value": Law(_extreme_value, lambda z, shape: cloglog_tails(z)),
    "normal": Law(lambda z, shape: (-0.5 * z * z - LOG_ROOT_TWO_PI, z, 1.0), lambda z, shape: normal_tails(z)),
    "logistic": Law(_logistic, lambda z, shape: logit_tails(z)),
    "log_gamma": Law(_log_gamma, _log_gamma_tails),
}
