"""The cumulative link model, P(y <= k) = F(threshold_k - eta). y is a class, counted from 0.

A row's probability depends on two thresholds only, so it has two predictors, however many classes there are:

    high = threshold_y - eta,   low = threshold_(y-1) - eta

The first class has no `low`, and the last no `high`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from gpuirls_kernels.arguments import read, triangle, write
from gpuirls_kernels.code import factory
from gpuirls_kernels.primitives import exp
from gpuirls_kernels.rows import JointRow, JointTerms, Nothing, Observation, Predictors, RowValue
from gpuirls_kernels.rows.generic import Separation
from gpuirls_kernels.rows.links import LINKS
from gpuirls_kernels.rows.special import Between, Tails, between

HIGH, LOW = 0, 1  # the predictors


class Classes(NamedTuple):
    last: float


class Thresholds(NamedTuple):
    """Of one class. An end that it lacks is infinite."""

    low: float
    high: float


def _probability_of(link: str) -> Callable[[float, float, bool, bool], Between]:
    tails_at = LINKS[link].tails

    def probability(low: float, high: float, has_low: bool, has_high: bool) -> Between:
        at_low, at_high = tails_at(low if has_low else 0.0), tails_at(high if has_high else 0.0)
        return between(
            at_low if has_low else Tails(-math.inf, 0.0, 0.0, 0.0),
            at_high if has_high else Tails(0.0, -math.inf, 0.0, 0.0),
            has_low & ((low > 0.0) | (not has_high)),
        )

    return probability


@factory
def fit(link: str) -> JointRow[Classes, Nothing]:
    """With P = F(high) - F(low), a = f(high) / P, b = f(low) / P and g = f' / f:

    loss = -w log P
    score = w (a, -b)
    curvature = w (a (a - g(high)), -a b; -a b, b (b + g(low)))

    Thresholds that are out of order are outside the domain.
    """
    probability, bend = _probability_of(link), LINKS[link].bend

    def terms(predictors: Predictors, observation: Observation, classes: Classes) -> JointTerms[Nothing]:
        weight = observation.weight
        high, low = read(predictors.eta, HIGH) - predictors.offset, read(predictors.eta, LOW) - predictors.offset
        log_probability, b, a = probability(low, high, observation.y > 0.0, observation.y < classes.last)
        write(predictors.score, HIGH, weight * a)
        write(predictors.score, LOW, -weight * b)
        if predictors.wants_curvature:
            write(predictors.curvature, triangle(HIGH, HIGH), weight * a * (a - bend(high)))
            write(predictors.curvature, triangle(LOW, HIGH), -weight * a * b)
            write(predictors.curvature, triangle(LOW, LOW), weight * b * (b + bend(low)))
        return JointTerms(-weight * log_probability if log_probability > -math.inf else math.inf, weight, Nothing())

    return JointRow(terms, Classes, Nothing)


@factory
def separation() -> JointRow[Classes, Separation]:
    """Along a direction, a row gains where its class's two ends move apart, and is harmed where either moves inwards."""

    def terms(predictors: Predictors, observation: Observation, classes: Classes) -> JointTerms[Separation]:
        up = read(predictors.eta, HIGH) if observation.y < classes.last else 0.0
        down = -read(predictors.eta, LOW) if observation.y > 0.0 else 0.0
        write(predictors.score, HIGH, 0.0)
        write(predictors.score, LOW, 0.0)
        gained, harmed = max(up, 0.0) ** 2 + max(down, 0.0) ** 2, min(up, 0.0) ** 2 + min(down, 0.0) ** 2
        return JointTerms(0.0, 0.0, Separation(gained, harmed))

    return JointRow(terms, Classes, Separation)


@factory
def class_probability(link: str) -> RowValue[Thresholds]:
    probability = _probability_of(link)

    def value(eta: float, observation: Observation, ends: Thresholds) -> float:
        found = probability(ends.low - eta, ends.high - eta, ends.low > -math.inf, ends.high < math.inf)
        # So far out that both ends round alike, there is no probability left.
        return exp(found.log_probability) if (found.log_probability > -math.inf) | (eta != eta) else 0.0

    return RowValue(value, Thresholds)
