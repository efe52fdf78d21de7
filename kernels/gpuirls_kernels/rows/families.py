"""Exponential families. `shape` is the Tweedie power or the negative binomial's theta."""

import math
from collections.abc import Callable
from typing import NamedTuple

from gpuirls_kernels.primitives import exp, log, log1p
from gpuirls_kernels.rows.special import lgamma, xlog


class Family(NamedTuple):
    variance: Callable[[float, float], float]  # (mu, shape)
    deviance: Callable[[float, float, float], float]  # (y, mu, shape), for one unit of weight
    start: Callable[[float, float], float]  # (y, weight): R's starting mean
    constant: Callable[[float, float, float], float]  # (y, weight, shape): the log-likelihood's part without mu
    lowest: float = 0.0  # the mean lies strictly between these, and the response may touch them
    highest: float = math.inf
    touches: bool = True


def _power(x: float, power: float) -> float:
    return exp(power * log(x))


def _tweedie_deviance(y: float, mu: float, power: float) -> float:
    first, second = 1.0 - power, 2.0 - power
    own = _power(y, second) / (first * second) if y > 0.0 else 0.0
    return 2.0 * (own + _power(mu, first) * (mu / second - y / first))


def _negative_binomial_deviance(y: float, mu: float, theta: float) -> float:
    return 2.0 * (xlog(y, y / mu) - (y + theta) * log1p((y - mu) / (mu + theta)))


def _negative_binomial_constant(y: float, w: float, theta: float) -> float:
    ways = lgamma(theta + y) - lgamma(theta) - lgamma(y + 1.0)
    return w * (ways - theta * log1p(y / theta) + xlog(y, y / (y + theta)))


def _binomial_constant(y: float, trials: float, shape: float) -> float:
    ways = lgamma(trials + 1.0) - lgamma(trials * y + 1.0) - lgamma(trials * (1.0 - y) + 1.0)
    return ways + trials * binomial_saturated(y)


def binomial_saturated(y: float) -> float:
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
        touches=False,
    ),
    "inverse_gaussian": Family(
        variance=lambda mu, shape: mu * mu * mu,
        deviance=lambda y, mu, shape: (y - mu) * (y - mu) / (y * mu * mu),
        start=lambda y, w: y,
        constant=lambda y, w, shape: w * log(y),
        touches=False,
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
FAMILIES["positive_tweedie"] = FAMILIES["tweedie"]._replace(touches=False)  # powers above 2 have no mass at zero
