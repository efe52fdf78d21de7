"""Robust norms rho(u), for a standardized residual u >= 0. Their derivative is psi."""

import math
from collections.abc import Callable
from typing import NamedTuple

from gpuirls_kernels.primitives import exp, expm1, log1p

_SMALLEST_ARGUMENT = 1e-150  # stands for zero in tanh(t) / t
_WELSCH_VANISHES = 30.0  # exp(-30^2) is zero


class Tuning(NamedTuple):
    c: float
    hampel_b: float = 0.0  # where Hampel's psi starts to fall
    hampel_c: float = 0.0  # where it reaches zero


class NormAt(NamedTuple):
    rho: float
    weight: float  # psi / u
    psi_slope: float


class Norm(NamedTuple):
    at: Callable[[float, Tuning], NormAt]
    tuning: tuple[float, ...]  # 95% efficient at the normal, but for Hampel's, which is R's
    convex: bool = False


def _huber(u: float, tuning: Tuning) -> NormAt:
    """psi = min(u, c)"""
    c = tuning.c
    if u <= c:
        return NormAt(0.5 * u * u, 1.0, 1.0)
    return NormAt(c * (u - 0.5 * c), c / u, 0.0)


def _bisquare(u: float, tuning: Tuning) -> NormAt:
    """psi = u (1 - t)^2, with t = min(u / c, 1)^2"""
    c = tuning.c
    t = min(u / c, 1.0) ** 2
    return NormAt(c * c / 6.0 * t * (3.0 - t * (3.0 - t)), (1.0 - t) ** 2, (1.0 - t) * (1.0 - 5.0 * t))


def _hampel(u: float, tuning: Tuning) -> NormAt:
    """psi is Huber's, with corner a, up to b. From there it falls in a straight line, to zero at c."""
    a, b, c = tuning
    if u <= b:
        return _huber(u, tuning)
    to_go, fall = max(c - u, 0.0), a / (c - b)
    return NormAt(0.5 * (a * (b + c - a) - fall * to_go * to_go), fall * to_go / u, -fall if u <= c else 0.0)


def _sinc(x: float) -> float:
    """sin(x) / x up to a quarter turn, by its Taylor series. Each divisor is 2n (2n + 1)."""
    s = x * x
    late = 1 - s / 110 * (1 - s / 156 * (1 - s / 210 * (1 - s / 272 * (1 - s / 342 * (1 - s / 420)))))
    return 1 - s / 6 * (1 - s / 20 * (1 - s / 42 * (1 - s / 72 * late)))


def _andrews(u: float, tuning: Tuning) -> NormAt:
    """psi = c sin(u / c), up to u = pi c. It is written in the half angle, where the series above holds."""
    c = tuning.c
    if u >= math.pi * c:
        return NormAt(2.0 * c * c, 0.0, 0.0)
    half = 0.5 * u / c
    sinc, complement = _sinc(half), 0.5 * math.pi - half
    versine = 2.0 * (half * sinc) ** 2  # 1 - cos(u / c)
    return NormAt(c * c * versine, max(sinc * complement * _sinc(complement), 0.0), 1.0 - versine)


def _cauchy(u: float, tuning: Tuning) -> NormAt:
    """psi = u / (1 + (u / c)^2)"""
    c = tuning.c
    t = (u / c) ** 2
    weight = 1.0 / (1.0 + t)
    return NormAt(0.5 * c * c * log1p(t), weight, weight * (2.0 * weight - 1.0))


def _fair(u: float, tuning: Tuning) -> NormAt:
    """psi = u / (1 + u / c)"""
    c = tuning.c
    weight = 1.0 / (1.0 + u / c)
    return NormAt(c * (u - c * log1p(u / c)), weight, weight * weight)


def _logistic(u: float, tuning: Tuning) -> NormAt:
    """psi = c tanh(u / c)"""
    c = tuning.c
    t = max(u / c, _SMALLEST_ARGUMENT)
    excess = expm1(-2.0 * t)
    tanh = -excess / (2.0 + excess)
    return NormAt(c * c * (t + log1p(0.5 * excess)), tanh / t, 1.0 - tanh * tanh)


def _talwar(u: float, tuning: Tuning) -> NormAt:
    """psi = u up to c, and zero beyond"""
    inside = 1.0 if u <= tuning.c else 0.0
    return NormAt(0.5 * min(u, tuning.c) ** 2, inside, inside)


def _welsch(u: float, tuning: Tuning) -> NormAt:
    """psi = u exp(-(u / c)^2)"""
    c = tuning.c
    t = min(u / c, _WELSCH_VANISHES) ** 2
    weight = exp(-t)
    return NormAt(0.5 * c * c * (1.0 - weight), weight, weight * (1.0 - 2.0 * t))


NORMS = {
    "huber": Norm(_huber, (1.345,), convex=True),
    "bisquare": Norm(_bisquare, (4.685,)),
    "hampel": Norm(_hampel, (2.0, 4.0, 8.0)),
    "andrews": Norm(_andrews, (1.339,)),
    "cauchy": Norm(_cauchy, (2.385,)),
    "fair": Norm(_fair, (1.400,), convex=True),
    "logistic": Norm(_logistic, (1.205,), convex=True),
    "talwar": Norm(_talwar, (2.795,)),
    "welsch": Norm(_welsch, (2.985,)),
}
