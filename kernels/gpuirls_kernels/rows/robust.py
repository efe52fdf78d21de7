"""Row functions of robust regression, in the standardized residual u = sqrt(w) |y - eta| / scale."""

import math
from typing import NamedTuple

from gpuirls_kernels.code import factory
from gpuirls_kernels.rows import Nothing, Observation, Row, RowValue, Terms, only_sums
from gpuirls_kernels.rows.norms import NORMS, Tuning


class Scaled(NamedTuple):
    scale: float
    c: float  # these three are a `Tuning`
    hampel_b: float = 0.0
    hampel_c: float = 0.0


def _size(eta: float, observation: Observation) -> float:
    return math.sqrt(observation.weight) * abs(observation.y - eta)


def _tuning(parameters: Scaled) -> Tuning:
    return Tuning(parameters.c, parameters.hampel_b, parameters.hampel_c)


class RobustSums(NamedTuple):
    psi_slope: float
    robust_weight: float


@factory
def fit(norm: str) -> Row[Scaled, RobustSums]:
    """Chen's equation 10. The loss is rho(u), and the other terms are those of scale^2 rho(u):

    curvature = w psi(u) / u, which is IRLS's weight
    score = curvature (y - eta)
    squares = (scale psi(u))^2
    """
    norm_at = NORMS[norm].at

    def terms(eta: float, observation: Observation, parameters: Scaled) -> Terms[RobustSums]:
        size = _size(eta, observation)
        at = norm_at(size / parameters.scale, _tuning(parameters))
        return Terms(
            score=observation.weight * at.weight * (observation.y - eta),
            curvature=observation.weight * at.weight,
            loss=at.rho,
            squares=(at.weight * size) ** 2,
            sums=RobustSums(at.psi_slope, at.weight),
        )

    return Row(terms, Scaled, RobustSums)


class BreadSums(NamedTuple):
    psi_slope_squares: float


@factory
def bread(norm: str) -> Row[Scaled, BreadSums]:
    """curvature = w |psi'(u)|, as in R's sandwich package."""
    norm_at = NORMS[norm].at

    def terms(eta: float, observation: Observation, parameters: Scaled) -> Terms[BreadSums]:
        psi_slope = norm_at(_size(eta, observation) / parameters.scale, _tuning(parameters)).psi_slope
        return Terms(0.0, observation.weight * abs(psi_slope), 0.0, 0.0, BreadSums(psi_slope * psi_slope))

    return Row(terms, Scaled, BreadSums)


@factory
def residual_size() -> RowValue[Nothing]:
    """sqrt(w) |y - eta|, whose median gives the MAD."""

    def value(eta: float, observation: Observation, parameters: Nothing) -> float:
        return _size(eta, observation)

    return RowValue(value, Nothing)


class Clip(NamedTuple):
    limit: float


class ClippedSums(NamedTuple):
    clipped_squares: float


@factory
def clipped() -> Row[Clip, ClippedSums]:
    """min(sqrt(w) |y - eta|, limit)^2, for Huber's estimate of the scale."""

    def terms(eta: float, observation: Observation, parameters: Clip) -> Terms[ClippedSums]:
        return only_sums(ClippedSums(min(_size(eta, observation), parameters.limit) ** 2))

    return Row(terms, Clip, ClippedSums)
