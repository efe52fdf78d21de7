"""Exponential families. `shape` is the Tweedie power or the negative binomial's theta."""

import math
from collections.abc import Callable
from typing import NamedTuple

from gpuirls_kernels.primitives import exp, log, log1p
from gpuirls_kernels.rows.special import lgamma, xlog


class Family(NamedTuple):
    variance: Callable[[float, float], float]  # V(mu, shape)
    deviance: Callable[[float, float, float], float]  # d(y, mu, shape), for one unit of weight
    start: Callable[[float, float], float]  # (y, weight): the starting mean of R's family of that name
    # (y, weight, shape): the part of the log-likelihood that needs the rows, beside the deviance. With a fixed
    # dispersion it is the saturated model's log-likelihood.
    constant: Callable[[float, float, float], float]
    lowest: float = 0.0  # the mean lies strictly between these
    highest: float = math.inf
    closed: bool = True  # the response may equal them


def _power(x: float, power: float) -> float:
    return exp(power * log(x))


def _tweedie_deviance(y: float, mu: float, power: float) -> float:
    """2 (y^(2-p) / ((1-p)(2-p)) - y mu^(1-p) / (1-p) + mu^(2-p) / (2-p))"""
    first, second = 1.0 - power, 2.0 - power
    saturated = _power(y, second) / (first * second) if y > 0.0 else 0.0
    return 2.0 * (saturated + _power(mu, first) * (mu / second - y / first))


def _negative_binomial_deviance(y: float, mu: float, theta: float) -> float:
    """2 (y log(y / mu) - (y + theta) log((y + theta) / (mu + theta)))"""
    return 2.0 * (xlog(y, y / mu) - (y + theta) * log1p((y - mu) / (mu + theta)))


def _negative_binomial_constant(y: float, w: float, theta: float) -> float:
    """log(Gamma(theta + y) / (Gamma(theta) y!)) + theta log(theta / (theta + y)) + y log(y / (theta + y))"""
    log_ways = lgamma(theta + y) - lgamma(theta) - lgamma(y + 1.0)
    return w * (log_ways - theta * log1p(y / theta) + xlog(y, y / (y + theta)))


def _binomial_constant(y: float, trials: float, shape: float) -> float:
    """The log of the binomial coefficient, and of the probability of those successes at mu = y."""
    log_ways = lgamma(trials + 1.0) - lgamma(trials * y + 1.0) - lgamma(trials * (1.0 - y) + 1.0)
    return log_ways + trials * binomial_saturated(y)


def binomial_saturated(y: float) -> float:
    """One trial's log-likelihood at mu = y. It is zero for a response of 0 or 1."""
    return xlog(y, y) + xlog(1.0 - y, 1.0 - y)


FAMILIES = {
    "gaussian": Family(
        variance=lambda mu, shape: 1.0,
        deviance=lambda y, mu, shape: (y - mu) * (y - mu),
        start=lambda y, w: y,
        constant=lambda y, w, shape: log(w),
        lowest=-math.inf,
    ),
    "binomial": Family(
        variance=lambda mu, shape: mu * (1.0 - mu),
        deviance=lambda y, mu, shape: 2.0 * (xlog(y, y / mu) + xlog(1.0 - y, (1.0 - y) / (1.0 - mu))),
        start=lambda y, w: (w * y + 0.5) / (w + 1.0),
        constant=_binomial_constant,
        highest=1.0,
    ),
    "poisson": Family(
        variance=lambda mu, shape: mu,
        deviance=lambda y, mu, shape: 2.0 * (xlog(y, y / mu) - (y - mu)),
        start=lambda y, w: y + 0.1,
        constant=lambda y, w, shape: w * (xlog(y, y) - y - lgamma(y + 1.0)),
    ),
    "gamma": Family(
        variance=lambda mu, shape: mu * mu,
        deviance=lambda y, mu, shape: 2.0 * ((y - mu) / mu - log(y / mu)),
        start=lambda y, w: y,
        constant=lambda y, w, shape: w * log(y),
        closed=False,
    ),
    "inverse_gaussian": Family(
        variance=lambda mu, shape: mu * mu * mu,
        deviance=lambda y, mu, shape: (y - mu) * (y - mu) / (y * mu * mu),
        start=lambda y, w: y,
        constant=lambda y, w, shape: w * log(y),
        closed=False,
    ),
    "tweedie": Family(
        variance=_power,
        deviance=_tweedie_deviance,
        start=lambda y, w: y if y > 0.0 else 0.1,
        constant=lambda y, w, shape: 0.0,
    ),
    "negative_binomial": Family(
        variance=lambda mu, theta: mu + mu * mu / theta,
        deviance=_negative_binomial_deviance,
        start=lambda y, w: y if y > 0.0 else 1 / 6,
        constant=_negative_binomial_constant,
    ),
}
FAMILIES["positive_tweedie"] = FAMILIES["tweedie"]._replace(closed=False)  # powers above 2 have no mass at zero
