"""Links. `inverse` gives the mean and its derivative; outside the link's domain the mean is NaN.

A link onto (0, 1) also has `tails`: log mu, log(1 - mu), and the derivative of mu over each of mu and 1 - mu.
With these the binomial family stays exact however large the predictor.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from gpuirls_kernels.primitives import exp, expm1, log, log1p
from gpuirls_kernels.rows.special import TINY, normal_tails

Inverse: TypeAlias = Callable[[float], tuple[float, float]]
Tails: TypeAlias = Callable[[float], tuple[float, float, float, float]]


class Link(NamedTuple):
    forward: Callable[[float], float]  # only starts a fit, so it may be approximate
    inverse: Inverse
    tails: Tails
    vanishes: bool = False  # whether the mean only tends to zero as the predictor falls


def _from_inverse(forward: Callable[[float], float], inverse: Inverse, vanishes: bool = False) -> Link:
    def tails(eta: float) -> tuple[float, float, float, float]:
        mu, slope = inverse(eta)
        return log(mu), log1p(-mu), slope / mu, slope / (1.0 - mu)

    return Link(forward, inverse, tails, vanishes)


def _from_tails(forward: Callable[[float], float], tails: Tails) -> Link:
    def inverse(eta: float) -> tuple[float, float]:
        log_mu, _, rise, _ = tails(eta)
        mu = exp(log_mu)
        return mu, mu * rise

    return Link(forward, inverse, tails, vanishes=True)


def logit_tails(eta: float) -> tuple[float, float, float, float]:
    e = exp(-abs(eta))
    thick, log_thick = 1.0 / (1.0 + e), -log1p(e)
    if eta < 0.0:
        return eta + log_thick, log_thick, thick, e * thick
    return log_thick, log_thick - eta, e * thick, thick


def cloglog_tails(eta: float) -> tuple[float, float, float, float]:
    t = max(exp(min(eta, 700.0)), TINY)
    mu, rest = -expm1(-t), exp(-t)
    log_mu = eta if eta < -40.0 else (log(mu) if mu < 0.5 else log1p(-rest))
    return log_mu, -t, t * rest / mu, t


def _cauchit_tails(eta: float) -> tuple[float, float, float, float]:
    mu, rest = math.atan2(1.0, -eta) / math.pi, math.atan2(1.0, eta) / math.pi
    slope = 1.0 / (math.pi * (1.0 + eta * eta))
    return log(mu), log(rest), slope / mu, slope / rest


def _log_odds(mu: float) -> float:
    return log(mu / (1.0 - mu))


def _exponential(eta: float) -> tuple[float, float]:
    mu = exp(max(eta, -700.0))
    return mu, mu


def _inverse_root(eta: float) -> tuple[float, float]:
    mu = 1.0 / math.sqrt(eta)
    return mu, -0.5 * mu * mu * mu


LINKS = {
    "identity": _from_inverse(lambda mu: mu, lambda eta: (eta, 1.0)),
    "log": _from_inverse(log, _exponential, vanishes=True),
    "logit": _from_tails(_log_odds, logit_tails),
    "probit": _from_tails(lambda mu: 0.6 * _log_odds(mu), normal_tails),
    "cloglog": _from_tails(lambda mu: log(-log1p(-mu)), cloglog_tails),
    "cauchit": _from_tails(lambda mu: 0.8 * _log_odds(mu), _cauchit_tails),
    "inverse": _from_inverse(lambda mu: 1.0 / mu, lambda eta: (1.0 / eta, -1.0 / (eta * eta))),
    "inverse_squared": _from_inverse(lambda mu: 1.0 / (mu * mu), _inverse_root),
    "sqrt": _from_inverse(lambda mu: math.sqrt(mu), lambda eta: (eta * eta if eta > 0.0 else math.nan, 2.0 * eta)),
}
