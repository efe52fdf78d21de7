"""Special functions without loops or tables, so that they vectorize and compile for a GPU."""

import math

from gpuirls_kernels.primitives import exp, log, log1p

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
TINY = 1e-300


def xlog(x: float, y: float) -> float:
    """x log y, and zero where x is."""
    return x * log(y if x > 0.0 else 1.0)


def _raised(x: float) -> tuple[float, bool]:
    """An argument large enough for an asymptotic series, and whether it took eight steps to get there."""
    return (x + 8.0 if x < 12.0 else x), x < 12.0


def _stirling_tail(z: float) -> float:
    s = 1.0 / (z * z)
    return (
        1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s * (1 / 1188 - s * (691 / 360360 - s / 156)))))
    ) / z


def _stirling(z: float) -> float:
    return (z - 0.5) * log(z) - z + LOG_ROOT_TWO_PI


def lgamma(x: float) -> float:
    z, small = _raised(x)
    q = x * (x + 7.0)  # the eight factors pair up around it
    steps = q * (q + 6.0) * (q + 10.0) * (q + 12.0)
    return _stirling(z) + _stirling_tail(z) - log(steps if small else 1.0)


def stirling_remainder(x: float) -> float:
    """What Stirling's formula leaves of lgamma, without the cancellation at large x."""
    return lgamma(x) - _stirling(x) if x < 12.0 else _stirling_tail(x)


def digamma(x: float) -> float:
    z, small = _raised(x)
    s = 1.0 / (z * z)
    tail = s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s * (1 / 132 - s * (691 / 32760 - s / 12))))))
    q = x * (x + 7.0)
    steps = (2.0 * x + 7.0) * (1.0 / q + 1.0 / (q + 6.0) + 1.0 / (q + 10.0) + 1.0 / (q + 12.0))
    return log(z) - 0.5 / z - tail - (steps if small else 0.0)


def trigamma(x: float) -> float:
    z, small = _raised(x)
    r = 1.0 / z
    s = r * r
    tail = r * s * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * (5 / 66 - s * (691 / 2730 - s * 7 / 6))))))
    q = x * (x + 7.0)
    a, b, c, d = 1.0 / q, 1.0 / (q + 6.0), 1.0 / (q + 10.0), 1.0 / (q + 12.0)
    steps = (2.0 * x + 7.0) ** 2 * (a * a + b * b + c * c + d * d) - 2.0 * (a + b + c + d)
    return r + 0.5 * s + tail + (steps if small else 0.0)


def normal_tails(z: float) -> tuple[float, float, float, float]:
    """The logs of the normal's lower and upper tail at z, and the density over each tail."""
    t = abs(z)
    log_density = -0.5 * t * t - LOG_ROOT_TWO_PI
    thin = 0.5 * math.erfc(t * math.sqrt(0.5))
    if t < 30.0:
        log_thin = log(thin)
        hazard = exp(log_density) / thin
    else:  # erfc is about to underflow: Laplace's continued fraction
        hazard = t + 1.0 / (t + 2.0 / (t + 3.0 / (t + 4.0 / (t + 5.0 / (t + 6.0 / t)))))
        log_thin = log_density - log(hazard)
    log_thick, ratio = log1p(-thin), exp(log_density) / (1.0 - thin)
    if z < 0.0:
        return log_thin, log_thick, hazard, ratio
    return log_thick, log_thin, ratio, hazard
