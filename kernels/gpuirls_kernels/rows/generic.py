"""Row functions that belong to no one model."""

import math
from typing import Any, NamedTuple

from gpuirls_kernels.code import Code, factory
from gpuirls_kernels.rows import (
    Nothing,
    Observation,
    Parameters,
    Row,
    RowValue,
    Terms,
    only_curvature,
)

_DIFFERENCE = 1e-5  # about the cube root of the rounding, where a central difference is best
_LEAST_CURVATURE = 0.1  # of the expected one


class Target(NamedTuple):
    response: float


class Separation(NamedTuple):
    """Sums of eta^2, where the coefficients are a direction in which the estimate might go to infinity."""

    gained: float  # over the rows that it fits better without limit
    harmed: float  # over the rest


class Fold(NamedTuple):
    """The rows whose uniform draw lies in [low, high) or, if `inside` is zero, all the others."""

    low: float
    high: float
    inside: float


EVERY_ROW = Fold(0.0, 0.0, inside=0.0)


def in_fold(draw: float, fold: Fold) -> bool:
    return ((fold.low <= draw) & (draw < fold.high)) == (fold.inside != 0.0)


@factory
def linear_predictor() -> RowValue[Nothing]:
    def value(eta: float, observation: Observation, parameters: Nothing) -> float:
        return eta

    return RowValue(value, Nothing)


@factory
def precomputed() -> Row[Nothing, Nothing]:
    """For terms that were computed outside a kernel, which `Block.with_terms` puts in the response and the extra."""

    def terms(eta: float, observation: Observation, parameters: Nothing) -> Terms[Nothing]:
        return Terms(observation.y, observation.extra, 0.0, 0.0, Nothing())

    return Row(terms, Nothing, Nothing)


@factory
def constant_response() -> Row[Target, Nothing]:
    """Least squares against one response for all rows: loss = w (response - eta)^2 / 2.

    Its Gram is X'WX. At zero coefficients and a response of one, its score is the columns' weighted sums.
    """

    def terms(eta: float, observation: Observation, target: Target) -> Terms[Nothing]:
        weight, residual = observation.weight, target.response - eta
        squares = weight * residual * residual
        return Terms(weight * residual, weight, 0.5 * squares, squares, Nothing())

    return Row(terms, Target, Nothing)


@factory
def score_only(model: Code[Row[Parameters, Any]]) -> Row[Parameters, Nothing]:
    """Drops the rest, and with it the compiler drops the logarithms of the loss."""
    full = model.build()
    terms_of = full.terms

    def terms(eta: float, observation: Observation, parameters: Parameters) -> Terms[Nothing]:
        return Terms(terms_of(eta, observation, parameters).score, 0.0, 0.0, 0.0, Nothing())

    return Row(terms, full.parameters, Nothing, full.y_is_bound)


@factory
def observed_curvature(model: Code[Row[Parameters, Any]], eta_unit: float) -> Row[Parameters, Nothing]:
    """Newton's method in place of Fisher scoring: the curvature is a central difference of the score.

    Where that is not well above zero, a share of the model's own curvature stands in. `eta_unit` is zero if eta has
    units, so that the difference must be in proportion to it.
    """
    full = model.build()
    terms_of = full.terms

    def terms(eta: float, observation: Observation, parameters: Parameters) -> Terms[Nothing]:
        own, reach = terms_of(eta, observation, parameters), _DIFFERENCE * (abs(eta) + eta_unit)
        fall = (
            terms_of(eta - reach, observation, parameters).score - terms_of(eta + reach, observation, parameters).score
        )
        observed, least = fall / (2.0 * reach), _LEAST_CURVATURE * own.curvature
        usable = (observed > least) & (observed < math.inf)
        return Terms(own.score, observed if usable else least, own.loss, own.squares, Nothing())

    return Row(terms, full.parameters, Nothing, full.y_is_bound)


@factory
def outer_product(model: Code[Row[Parameters, Any]], times_extra: bool) -> Row[Parameters, Nothing]:
    """The outer-product estimate of the curvature, score^2, whose Gram is a sandwich's meat.

    With `times_extra`, each row counts `extra` times, as a sampled row does in the variance that sampling adds.
    """
    full = model.build()
    terms_of = full.terms

    def terms(eta: float, observation: Observation, parameters: Parameters) -> Terms[Nothing]:
        score = terms_of(eta, observation, parameters).score
        return only_curvature(score * score * (observation.extra if times_extra else 1.0))

    return Row(terms, full.parameters, Nothing, full.y_is_bound)
