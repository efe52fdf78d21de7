"""Links. Outside a link's domain, the mean is NaN."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from gpuirls_kernels.primitives import exp, expm1, log, log1p
from gpuirls_kernels.rows.special import TINY, Tails, normal_tails

Forward: TypeAlias = Callable[[float], float]
Inverse: TypeAlias = Callable[[float], tuple[float, float]]
Bend: TypeAlias = Callable[[float], float]  # eta -> d log(d mu / d eta) / d eta

_LARGEST_EXPONENT = 700.0  # exp of this, and of its negative, is still a normal double
_EXP_IS_NEGLIGIBLE = -40.0  # below this, exp(eta) is lost in rounding beside one
# Multiples of the log odds that are close to these links where a fit starts, between about 0.1 and 0.9.
_PROBIT_PER_LOGIT, _CAUCHIT_PER_LOGIT = 0.6, 0.8


class Link(NamedTuple):
    forward: Forward  # mu -> eta. It only starts a fit, so it may be approximate.
    inverse: Inverse  # eta -> mu and d mu / d eta
    tails: Callable[[float], Tails]  # of mu, as a distribution function of eta, for the binomial family
    bend: Bend
    vanishes: bool  # the mean tends to zero as eta falls, and never gets there


def _from_inverse(forward: Forward, inverse: Inverse, bend: Bend, vanishes: bool = False) -> Link:
    def tails(eta: float) -> Tails:
        mu, slope = inverse(eta)
        return Tails(log(mu), log1p(-mu), slope / mu, slope / (1.0 - mu))

    return Link(forward, inverse, tails, bend, vanishes)


def _from_tails(forward: Forward, tails: Callable[[float], Tails], bend: Bend) -> Link:
    def inverse(eta: float) -> tuple[float, float]:
        there = tails(eta)
        mu = exp(there.log_lower)
        return mu, mu * there.lower_hazard

    return Link(forward, inverse, tails, bend, vanishes=True)


def logit_tails(eta: float) -> Tails:
    """F = 1 / (1 + exp(-eta)) and f = F (1 - F), so each hazard is the other tail."""
    odds = exp(-abs(eta))  # of the thin tail against the thick one
    thick, log_thick = 1.0 / (1.0 + odds), -log1p(odds)
    if eta < 0.0:
        return Tails(eta + log_thick, log_thick, thick, odds * thick)
    return Tails(log_thick, log_thick - eta, odds * thick, thick)


def _logit_bend(eta: float) -> float:
    """1 - 2 F"""
    tails = logit_tails(eta)
    return tails.lower_hazard - tails.upper_hazard


def _cloglog_bend(eta: float) -> float:
    return 1.0 - exp(min(eta, _LARGEST_EXPONENT))


def cloglog_tails(eta: float) -> Tails:
    """F = 1 - exp(-t) and f = t exp(-t), with t = exp(eta)."""
    t = max(exp(min(eta, _LARGEST_EXPONENT)), TINY)
    lower, upper = -expm1(-t), exp(-t)
    log_lower = log(lower) if lower < 0.5 else log1p(-upper)
    return Tails(eta if eta < _EXP_IS_NEGLIGIBLE else log_lower, -t, t * upper / lower, t)


def _cauchit_tails(eta: float) -> Tails:
    """F = 1/2 + atan(eta) / pi and f = 1 / (pi (1 + eta^2))."""
    lower, upper = math.atan2(1.0, -eta) / math.pi, math.atan2(1.0, eta) / math.pi
    density = 1.0 / (math.pi * (1.0 + eta * eta))
    return Tails(log(lower), log(upper), density / lower, density / upper)


def _log_odds(mu: float) -> float:
    return log(mu / (1.0 - mu))


def _exponential(eta: float) -> tuple[float, float]:
    mu = exp(max(eta, -_LARGEST_EXPONENT))
    return mu, mu


def _inverse_root(eta: float) -> tuple[float, float]:
    mu = 1.0 / math.sqrt(eta)
    return mu, -0.5 * mu * mu * mu


def _square(eta: float) -> tuple[float, float]:
    return eta * eta if eta > 0.0 else math.nan, 2.0 * eta


LINKS = {
    "identity": _from_inverse(lambda mu: mu, lambda eta: (eta, 1.0), lambda eta: 0.0),
    "log": _from_inverse(log, _exponential, lambda eta: 1.0, vanishes=True),
    "logit": _from_tails(_log_odds, logit_tails, _logit_bend),
    "probit": _from_tails(lambda mu: _PROBIT_PER_LOGIT * _log_odds(mu), normal_tails, lambda eta: -eta),
    "cloglog": _from_tails(lambda mu: log(-log1p(-mu)), cloglog_tails, _cloglog_bend),
    "cauchit": _from_tails(
        lambda mu: _CAUCHIT_PER_LOGIT * _log_odds(mu), _cauchit_tails, lambda eta: -2.0 * eta / (1.0 + eta * eta)
    ),
    "inverse": _from_inverse(lambda mu: 1.0 / mu, lambda eta: (1.0 / eta, -1.0 / (eta * eta)), lambda eta: -2.0 / eta),
    "inverse_squared": _from_inverse(lambda mu: 1.0 / (mu * mu), _inverse_root, lambda eta: -1.5 / eta),
    "sqrt": _from_inverse(lambda mu: math.sqrt(mu), _square, lambda eta: 1.0 / eta),
}
