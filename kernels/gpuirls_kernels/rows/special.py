"""Special functions without loops or tables, so that they vectorize and compile for a GPU."""

import math
from typing import NamedTuple

from gpuirls_kernels.primitives import exp, expm1, log, log1p

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
TINY = 1e-300  # a divisor in the place of zero

# The gamma functions use their asymptotic series, with seven terms, from here. A smaller argument x is first raised
# by eight steps of the recurrence. The steps x, ..., x + 7 pair up: (x + i)(x + 7 - i) = q + (0, 6, 10, 12) for
# i = 0 to 3, where q = x (x + 7).
_SERIES_FROM = 12.0
_STEPS = 8.0
_ERFC_UNDERFLOWS = 30.0  # near 37; from here Laplace's continued fraction is exact in six terms


class Tails(NamedTuple):
    """A distribution function F, with density f, at one point. Nothing here rounds to 0 or 1 far out."""

    log_lower: float  # log F
    log_upper: float  # log(1 - F)
    lower_hazard: float  # f / F
    upper_hazard: float  # f / (1 - F)


class Between(NamedTuple):
    """The probability P = F(high) - F(low) of an interval."""

    log_probability: float
    low_hazard: float  # f(low) / P
    high_hazard: float  # f(high) / P


def between(low: Tails, high: Tails, on_the_right: bool) -> Between:
    """The thinner tails are the ones to subtract, which are the upper ones `on_the_right`: P = tail * share."""
    log_tail = low.log_upper if on_the_right else high.log_lower
    log_ratio = (high.log_upper if on_the_right else low.log_lower) - log_tail
    share, ratio = -expm1(log_ratio), exp(log_ratio)
    low_hazard = low.upper_hazard if on_the_right else low.lower_hazard * ratio
    high_hazard = high.upper_hazard * ratio if on_the_right else high.lower_hazard
    return Between(log_tail + log(share), low_hazard / share, high_hazard / share)


def xlog(x: float, y: float) -> float:
    """x log y, and zero where x is."""
    return x * log(y if x > 0.0 else 1.0)


def _stirling(z: float) -> float:
    return (z - 0.5) * log(z) - z + LOG_ROOT_TWO_PI


def _stirling_series(z: float) -> float:
    """The sum of B_2n / (2n (2n - 1) z^(2n - 1)), for Bernoulli's numbers B."""
    s = 1.0 / (z * z)
    late = 1 / 1680 - s * (1 / 1188 - s * (691 / 360360 - s / 156))
    return (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * late))) / z


def lgamma(x: float) -> float:
    """lgamma(x) = lgamma(x + 8) - log(x (x + 1) ... (x + 7))"""
    raised = x < _SERIES_FROM
    z, q = x + _STEPS if raised else x, x * (x + 7.0)
    steps = q * (q + 6.0) * (q + 10.0) * (q + 12.0)
    return _stirling(z) + _stirling_series(z) - log(steps if raised else 1.0)


def stirling_remainder(x: float) -> float:
    """What Stirling's formula leaves of lgamma, without the cancellation at large x."""
    return lgamma(x) - _stirling(x) if x < _SERIES_FROM else _stirling_series(x)


def digamma(x: float) -> float:
    """digamma(z) ~ log z - 1 / 2z - sum B_2n / (2n z^2n), and digamma(x) = digamma(x + 1) - 1 / x"""
    raised = x < _SERIES_FROM
    z, q = x + _STEPS if raised else x, x * (x + 7.0)
    s = 1.0 / (z * z)
    series = s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s * (1 / 132 - s * (691 / 32760 - s / 12))))))
    steps = (2.0 * x + 7.0) * (1.0 / q + 1.0 / (q + 6.0) + 1.0 / (q + 10.0) + 1.0 / (q + 12.0))
    return log(z) - 0.5 / z - series - (steps if raised else 0.0)


def trigamma(x: float) -> float:
    """trigamma(z) ~ 1 / z + 1 / 2z^2 + sum B_2n / z^(2n + 1), and trigamma(x) = trigamma(x + 1) + 1 / x^2"""
    raised = x < _SERIES_FROM
    z, q = x + _STEPS if raised else x, x * (x + 7.0)
    r = 1.0 / z
    s = r * r
    series = r * s * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * (5 / 66 - s * (691 / 2730 - s * 7 / 6))))))
    a, b, c, d = 1.0 / q, 1.0 / (q + 6.0), 1.0 / (q + 10.0), 1.0 / (q + 12.0)
    steps = (2.0 * x + 7.0) ** 2 * (a * a + b * b + c * c + d * d) - 2.0 * (a + b + c + d)
    return r + 0.5 * s + series + (steps if raised else 0.0)


def normal_tails(z: float) -> Tails:
    """The thin tail is the one beyond |z|, and the thick one is the rest."""
    t = abs(z)
    log_density = -0.5 * t * t - LOG_ROOT_TWO_PI
    thin = 0.5 * math.erfc(t * math.sqrt(0.5))
    if t < _ERFC_UNDERFLOWS:
        log_thin = log(thin)
        thin_hazard = exp(log_density) / thin
    else:
        thin_hazard = t + 1.0 / (t + 2.0 / (t + 3.0 / (t + 4.0 / (t + 5.0 / (t + 6.0 / t)))))
        log_thin = log_density - log(thin_hazard)
    log_thick, thick_hazard = log1p(-thin), exp(log_density) / (1.0 - thin)
    if z < 0.0:
        return Tails(log_thin, log_thick, thin_hazard, thick_hazard)
    return Tails(log_thick, log_thin, thick_hazard, thin_hazard)
