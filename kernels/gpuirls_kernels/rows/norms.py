"""Robust norms. Each maps a standardized residual u >= 0 to rho, the weight psi / u, and psi'."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from gpuirls_kernels.primitives import exp, expm1, log1p

Triple: TypeAlias = tuple[float, float, float]


class Norm(NamedTuple):
    at: Callable[[float, float, float, float], Triple]
    tuning: tuple[float, ...]  # 95% efficient at the normal, but for Hampel's, which is R's
    convex: bool = False


def _huber(u: float, c: float, _b: float, _c: float) -> Triple:
    if u <= c:
        return 0.5 * u * u, 1.0, 1.0
    return c * (u - 0.5 * c), c / u, 0.0


def _bisquare(u: float, c: float, _b: float, _c: float) -> Triple:
    t = min(u / c, 1.0) ** 2
    return c * c / 6.0 * t * (3.0 - t * (3.0 - t)), (1.0 - t) ** 2, (1.0 - t) * (1.0 - 5.0 * t)


def _hampel(u: float, a: float, b: float, c: float) -> Triple:
    if u <= b:
        return _huber(u, a, 0.0, 0.0)
    left = max(c - u, 0.0)
    slope = a / (c - b)
    return 0.5 * (a * (b + c - a) - slope * left * left), slope * left / u, -slope if u <= c else 0.0


def _sinc(x: float) -> float:
    """sin(x) / x up to a quarter turn."""
    s = x * x
    tail = 1 - s / 110 * (1 - s / 156 * (1 - s / 210 * (1 - s / 272 * (1 - s / 342 * (1 - s / 420)))))
    return 1 - s / 6 * (1 - s / 20 * (1 - s / 42 * (1 - s / 72 * tail)))


def _andrews(u: float, c: float, _b: float, _c: float) -> Triple:
    if u >= math.pi * c:
        return 2.0 * c * c, 0.0, 0.0
    half = 0.5 * u / c
    sinc, rest = _sinc(half), 0.5 * math.pi - half
    versine = 2.0 * (half * sinc) ** 2
    return c * c * versine, max(sinc * rest * _sinc(rest), 0.0), 1.0 - versine


def _cauchy(u: float, c: float, _b: float, _c: float) -> Triple:
    t = (u / c) ** 2
    weight = 1.0 / (1.0 + t)
    return 0.5 * c * c * log1p(t), weight, weight * (2.0 * weight - 1.0)


def _fair(u: float, c: float, _b: float, _c: float) -> Triple:
    weight = 1.0 / (1.0 + u / c)
    return c * (u - c * log1p(u / c)), weight, weight * weight


def _logistic(u: float, c: float, _b: float, _c: float) -> Triple:
    t = max(u / c, 1e-150)
    e = expm1(-2.0 * t)
    tanh = -e / (2.0 + e)
    return c * c * (t + log1p(0.5 * e)), tanh / t, 1.0 - tanh * tanh


def _talwar(u: float, c: float, _b: float, _c: float) -> Triple:
    inside = 1.0 if u <= c else 0.0
    return 0.5 * min(u, c) ** 2, inside, inside


def _welsch(u: float, c: float, _b: float, _c: float) -> Triple:
    t = min(u / c, 30.0) ** 2
    weight = exp(-t)
    return 0.5 * c * c * (1.0 - weight), weight, weight * (1.0 - 2.0 * t)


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
