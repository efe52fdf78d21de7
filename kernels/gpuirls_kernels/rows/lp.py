"""Row functions of Lp and quantile regression, in the residual r = y - eta.

A smoothing term e rounds off the corner at zero: |r| becomes sqrt(r^2 + e^2).
"""

import math
from typing import NamedTuple

from gpuirls_kernels.code import factory
from gpuirls_kernels.primitives import exp, log
from gpuirls_kernels.rows import Nothing, Observation, Row, RowValue, Terms, only_curvature
from gpuirls_kernels.rows.special import LOG_ROOT_TWO_PI


def _check(residual: float, tau: float) -> float:
    """Koenker and Bassett's check function."""
    return residual * (tau - 1.0 if residual < 0.0 else tau)


class SmoothedQuantile(NamedTuple):
    tau: float
    smoothing: float


class DualSums(NamedTuple):
    exact_loss: float
    duality_gap: float  # between that and the bound that the scores give, once X'score is zero


@factory
def smoothed_check() -> Row[SmoothedQuantile, DualSums]:
    """loss = w (sqrt(r^2 + e^2) / 2 + (tau - 1/2) r)

    The score over w lies in [tau - 1, tau], so it is a point of the dual linear program.
    """

    def terms(eta: float, observation: Observation, parameters: SmoothedQuantile) -> Terms[DualSums]:
        tau, smoothing = parameters
        weight, residual = observation.weight, observation.y - eta
        size = math.sqrt(residual * residual + smoothing * smoothing)
        per_size = 1.0 / size
        dual, exact = 0.5 * residual * per_size + (tau - 0.5), _check(residual, tau)
        return Terms(
            score=weight * dual,
            curvature=weight * (0.5 * (smoothing * per_size) ** 2 * per_size),
            loss=weight * (0.5 * size + (tau - 0.5) * residual),
            squares=weight * smoothing,  # residuals matter on the scale of e, where the curvature is about 1 / e
            sums=DualSums(exact_loss=weight * exact, duality_gap=weight * (exact - dual * residual)),
        )

    return Row(terms, SmoothedQuantile, DualSums)


class Quantile(NamedTuple):
    tau: float


class ResidualMoments(NamedTuple):
    """Of w r, on which Powell's kernel works."""

    first_moment: float
    second_moment: float
    total_weight: float


@factory
def check() -> Row[Quantile, ResidualMoments]:
    """loss = w r (tau - 1[r < 0])

    That has no curvature of its own, so this is the outer-product estimate: E score^2 = w^2 tau (1 - tau).
    """

    def terms(eta: float, observation: Observation, parameters: Quantile) -> Terms[ResidualMoments]:
        tau, weight, residual = parameters.tau, observation.weight, observation.y - eta
        return Terms(
            score=weight * (tau - 1.0 if residual < 0.0 else tau),
            curvature=weight * weight * (tau * (1.0 - tau)),
            loss=weight * _check(residual, tau),
            squares=0.0,
            sums=ResidualMoments(weight * residual, (weight * residual) ** 2, weight),
        )

    return Row(terms, Quantile, ResidualMoments)


class RoundedQuantile(NamedTuple):
    tau: float
    rounding: float  # a residual within this of zero lies on the fit


@factory
def check_score() -> Row[RoundedQuantile, Nothing]:
    """score = w (tau - 1[r < 0]), in which rounding does not give a sign to the rows that the fit passes through.

    The curvature is the score's expected square, as in `check`.
    """

    def terms(eta: float, observation: Observation, parameters: RoundedQuantile) -> Terms[Nothing]:
        tau, weight = parameters.tau, observation.weight
        is_below = observation.y - eta < -parameters.rounding
        return Terms(
            weight * (tau - 1.0 if is_below else tau), weight * weight * (tau * (1.0 - tau)), 0.0, 0.0, Nothing()
        )

    return Row(terms, RoundedQuantile, Nothing)


class Lift(NamedTuple):
    lift: float


@factory
def lifted_residual() -> RowValue[Lift]:
    """max(w r + lift, 0), as selection takes no negative numbers."""

    def value(eta: float, observation: Observation, parameters: Lift) -> float:
        return max(observation.weight * (observation.y - eta) + parameters.lift, 0.0)

    return RowValue(value, Lift)


class Bandwidth(NamedTuple):
    bandwidth: float


@factory
def kernel_curvature() -> Row[Bandwidth, Nothing]:
    """Powell's estimate of the check loss's curvature: w^2 phi(w r / h) / h, for the normal density phi."""

    def terms(eta: float, observation: Observation, parameters: Bandwidth) -> Terms[Nothing]:
        weight, bandwidth = observation.weight, parameters.bandwidth
        z = weight * (observation.y - eta) / bandwidth
        return only_curvature(weight * weight * exp(-0.5 * z**2 - LOG_ROOT_TWO_PI) / bandwidth)

    return Row(terms, Bandwidth, Nothing)


class Power(NamedTuple):
    p: float
    smoothing: float
    unit: float  # of the residuals. It keeps their powers in range.


class PowerSums(NamedTuple):
    exact_loss: float  # w |u|^p


@factory
def power() -> Row[Power, PowerSums]:
    """loss = w (u^2 + e^2)^(p/2), with u = r / unit.

    Above p = 1 the curvature is Newton's. Otherwise it is IRLS's weight, whose quadratic bounds the loss from above.
    """

    def terms(eta: float, observation: Observation, parameters: Power) -> Terms[PowerSums]:
        p, smoothing, unit = parameters
        u = (observation.y - eta) / unit
        square = u * u + smoothing * smoothing
        loss = observation.weight * exp(0.5 * p * log(square))
        irls_weight = p * loss / square
        curvature = irls_weight * (1.0 + (p - 2.0) * u * u / square) if p > 1.0 else irls_weight
        return Terms(
            score=irls_weight * u / unit,
            curvature=curvature / (unit * unit),
            loss=loss,
            squares=irls_weight * square,
            sums=PowerSums(exact_loss=observation.weight * exp(p * log(abs(u)))),
        )

    return Row(terms, Power, PowerSums)
