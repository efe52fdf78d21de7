"""Row functions of accelerated failure time models (Chen's equation 18): T, or log T, is eta + sigma Z.

y is a lower bound on the time. `extra` is the upper bound or, in a model with `events`, 1 for an observed time and 0
for a right-censored one. A model is `logged` if its law is that of log T.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from gpuirls_kernels.code import factory
from gpuirls_kernels.primitives import exp, log
from gpuirls_kernels.rows import Nothing, Observation, Row, Terms, only_sums
from gpuirls_kernels.rows.generic import Separation
from gpuirls_kernels.rows.laws import LAWS
from gpuirls_kernels.rows.special import Between, between

_DIFFERENCE_STEP = 0.004  # in log sigma. The five-point rule's error, step^4, then balances rounding over step^2.


class Interval(NamedTuple):
    """What is known of a time, on the model's scale."""

    low: float
    high: float
    exact: bool  # the time is `low`


class Derivatives(NamedTuple):
    """A row's log-likelihood l, and its derivatives in eta and in s = log sigma."""

    l: float  # noqa: E741
    l_eta: float
    l_eta_eta: float
    l_s: float
    l_s_s: float
    l_eta_s: float


class LogScale(NamedTuple):
    log_scale: float


class ScaleSums(NamedTuple):
    score: float  # -d loss / d log sigma
    curvature: float


RowDerivatives: TypeAlias = Callable[[float, Interval, float], Derivatives]  # (eta, interval, log sigma)


def _interval_reader(logged: bool, events: bool) -> Callable[[Observation], Interval]:
    def interval_of(observation: Observation) -> Interval:
        low = log(max(observation.y, 0.0)) if logged else observation.y
        if events:
            return Interval(low, math.inf, observation.extra == 1.0)
        high = log(observation.extra) if logged else observation.extra
        return Interval(low, high, observation.extra == observation.y)

    return interval_of


def _standard_derivatives(law: str) -> Callable[[float, float, bool, float], Derivatives]:
    """At eta = 0 and sigma = 1, from standardized bounds. Moving eta lowers z by one, and moving s lowers it by z."""
    density, tails = LAWS[law]

    def exact_time(z: float, shape: float) -> Derivatives:
        """l = log f(z) - s. The caller subtracts s itself."""
        log_density, g, g_slope = density(z, shape)  # g = -f' / f
        return Derivatives(log_density, g, -g_slope, z * g - 1.0, -z * (g + z * g_slope), -g - z * g_slope)

    def probability(low: float, high: float, shape: float) -> Between:
        if high == math.inf:
            at_low = tails(low, shape)
            return Between(at_low.log_upper, at_low.upper_hazard, 0.0)
        if low == -math.inf:
            at_high = tails(high, shape)
            return Between(at_high.log_lower, 0.0, at_high.lower_hazard)
        return between(tails(low, shape), tails(high, shape), low > 0.0)

    def derivatives(low: float, high: float, exact: bool, shape: float) -> Derivatives:
        """A censored time has l = log P. With a = f(low) / P, b = f(high) / P and g = -f' / f,

        l_eta = a - b                  l_eta_eta = a g(low) - b g(high) - l_eta^2
        l_s = a low - b high           l_s_s = a g(low) low^2 - b g(high) high^2 - l_s - l_s^2
                                       l_eta_s = a g(low) low - b g(high) high - l_eta - l_eta l_s
        """
        if exact:
            return exact_time(low, shape)
        log_probability, a, b = probability(low, high, shape)
        # An open end adds nothing.
        low, high = 0.0 if low == -math.inf else low, 0.0 if high == math.inf else high
        a_g = a * density(low, shape).slope if a > 0.0 else 0.0
        b_g = b * density(high, shape).slope if b > 0.0 else 0.0
        l_eta, l_s = a - b, a * low - b * high
        return Derivatives(
            l=log_probability,
            l_eta=l_eta,
            l_eta_eta=a_g - b_g - l_eta * l_eta,
            l_s=l_s,
            l_s_s=a_g * low * low - b_g * high * high - l_s - l_s * l_s,
            l_eta_s=a_g * low - b_g * high - l_eta - l_eta * l_s,
        )

    return derivatives


def _location_scale(law: str, events: bool) -> RowDerivatives:
    standard = _standard_derivatives(law)

    def derivatives(eta: float, time: Interval, log_scale: float) -> Derivatives:
        per_sigma = exp(-log_scale)
        high = math.inf if events else (time.high - eta) * per_sigma  # a constant lets the compiler drop two cases
        at = standard((time.low - eta) * per_sigma, high, time.exact, 0.0)
        return Derivatives(
            l=at.l - (log_scale if time.exact else 0.0),
            l_eta=at.l_eta * per_sigma,
            l_eta_eta=at.l_eta_eta * per_sigma * per_sigma,
            l_s=at.l_s,
            l_s_s=at.l_s_s,
            l_eta_s=at.l_eta_s * per_sigma,
        )

    return derivatives


def _gamma_shape() -> RowDerivatives:
    """The gamma law's shape is 1 / sigma^2. Its tails have no closed derivative in that, so five points give one.

    The weights are (1, -8, 0, 8, -1) / 12h for the first derivative, and (-1, 16, -30, 16, -1) / 12h^2 for the second.
    """
    standard = _standard_derivatives("log_gamma")

    def derivatives(eta: float, time: Interval, log_scale: float) -> Derivatives:
        value = l_eta = l_eta_eta = l_s = l_s_s = l_eta_s = 0.0
        for point in range(-2, 3):
            shape = exp(-2.0 * (log_scale + point * _DIFFERENCE_STEP))
            at = standard(time.low - eta, time.high - eta, time.exact, shape)
            first = point * (8.0 if abs(point) == 1 else -0.5) / (12 * _DIFFERENCE_STEP)
            second = (-30.0 if point == 0 else 16.0 if abs(point) == 1 else -1.0) / (12 * _DIFFERENCE_STEP**2)
            l_s, l_s_s, l_eta_s = l_s + first * at.l, l_s_s + second * at.l, l_eta_s + first * at.l_eta
            if point == 0:
                value, l_eta, l_eta_eta = at.l, at.l_eta, at.l_eta_eta
        return Derivatives(value, l_eta, l_eta_eta, l_s, l_s_s, l_eta_s)

    return derivatives


@factory
def _likelihood(law: str, logged: bool, events: bool) -> Callable[[float, Observation, float], Derivatives]:
    """Of the time itself. A factory, so that the row functions below share one compiled copy."""
    interval_of = _interval_reader(logged, events)
    on_models_scale = _gamma_shape() if law == "log_gamma" else _location_scale(law, events)

    def derivatives(eta: float, observation: Observation, log_scale: float) -> Derivatives:
        time = interval_of(observation)
        if (time.low == -math.inf) & (time.high == math.inf):  # nothing is known
            return Derivatives(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        at = on_models_scale(eta, time, log_scale)
        log_jacobian = time.low if time.exact & logged else 0.0
        return Derivatives(at.l - log_jacobian, at.l_eta, at.l_eta_eta, at.l_s, at.l_s_s, at.l_eta_s)

    return derivatives


@factory
def fit(law: str, logged: bool, events: bool) -> Row[LogScale, ScaleSums]:
    """loss = -w l"""
    derivatives = _likelihood(law, logged, events).build()

    def terms(eta: float, observation: Observation, parameters: LogScale) -> Terms[ScaleSums]:
        at, weight = derivatives(eta, observation, parameters.log_scale), observation.weight
        return Terms(
            score=weight * at.l_eta,
            curvature=weight * max(-at.l_eta_eta, 0.0),  # the laws are log-concave, so only rounding is cut off
            loss=-weight * at.l,
            squares=0.0,
            sums=ScaleSums(score=weight * at.l_s, curvature=-weight * at.l_s_s),
        )

    return Row(terms, LogScale, ScaleSums, y_is_bound=True)


@factory
def scale_score(law: str, logged: bool, events: bool) -> Row[LogScale, Nothing]:
    """loss = w l_s, the score in log sigma. So X'score is the Hessian's border, across the coefficients and log sigma."""
    derivatives = _likelihood(law, logged, events).build()

    def terms(eta: float, observation: Observation, parameters: LogScale) -> Terms[Nothing]:
        at, weight = derivatives(eta, observation, parameters.log_scale), observation.weight
        return Terms(-weight * at.l_eta_s, 0.0, weight * at.l_s, 0.0, Nothing())

    return Row(terms, LogScale, Nothing, y_is_bound=True)


@factory
def row_scale_score(law: str, logged: bool, events: bool) -> Row[LogScale, Nothing]:
    """score = w l_s, each row's own score in log sigma, for a sandwich."""
    derivatives = _likelihood(law, logged, events).build()

    def terms(eta: float, observation: Observation, parameters: LogScale) -> Terms[Nothing]:
        at = derivatives(eta, observation, parameters.log_scale)
        return Terms(observation.weight * at.l_s, 0.0, 0.0, 0.0, Nothing())

    return Row(terms, LogScale, Nothing, y_is_bound=True)


class BoundSums(NamedTuple):
    invalid: float  # the count of rows whose bounds or event make no sense
    weight_bounded_above: float
    weight_bounded_below: float


@factory
def start(logged: bool, events: bool) -> Row[Nothing, BoundSums]:
    """Least squares on the middle of each row's interval, or on its one finite end."""
    interval_of = _interval_reader(logged, events)

    def is_valid(observation: Observation, time: Interval) -> bool:
        y, extra = observation.y, observation.extra
        event_is_valid = ((extra == 0.0) | (extra == 1.0)) & (y > -math.inf)
        consistent = event_is_valid if events else (y <= extra) & (time.high > -math.inf)
        has_a_log = (y >= 0.0) | (y == -math.inf) | (not logged)
        return consistent & has_a_log & (y < math.inf) & ((time.low > -math.inf) | (not time.exact))

    def terms(eta: float, observation: Observation, parameters: Nothing) -> Terms[BoundSums]:
        time, weight = interval_of(observation), observation.weight
        valid, below, above = is_valid(observation, time), time.low > -math.inf, (time.high < math.inf) | time.exact
        middle = (0.5 * (time.low + time.high) if time.high < math.inf else time.low) if below else time.high
        residual, used = (middle - eta, weight) if valid & (below | above) else (0.0, 0.0)
        squares = used * residual * residual
        sums = BoundSums(0.0 if valid else 1.0, weight if above else 0.0, weight if below else 0.0)
        return Terms(used * residual, used, 0.5 * squares, squares, sums)

    return Row(terms, Nothing, BoundSums, y_is_bound=True)


@factory
def separation(logged: bool, events: bool) -> Row[Nothing, Separation]:
    """A row is fitted ever better as eta goes towards an open end of its interval. Any other row is harmed."""
    interval_of = _interval_reader(logged, events)

    def terms(eta: float, observation: Observation, parameters: Nothing) -> Terms[Separation]:
        time = interval_of(observation)
        gains = ((time.low == -math.inf) & (eta < 0.0)) | ((time.high == math.inf) & (not time.exact) & (eta > 0.0))
        return only_sums(Separation(gained=eta * eta if gains else 0.0, harmed=0.0 if gains else eta * eta))

    return Row(terms, Nothing, Separation, y_is_bound=True)
