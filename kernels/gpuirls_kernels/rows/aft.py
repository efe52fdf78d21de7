"""Row functions of accelerated failure time models: Chen's equation 18.

y is the lower bound, and `extra` is the upper bound or, with `events`, 1 for an observed time and 0 for a censored one.
"""

import math
from collections.abc import Callable

from gpuirls_kernels.code import Params
from gpuirls_kernels.primitives import exp, expm1, log
from gpuirls_kernels.rows import Row, Terms
from gpuirls_kernels.rows.laws import LAWS

_STEP = 0.004  # in log scale, for the gamma law's differences


def _bounds(logged: bool, events: bool) -> Callable[[float, float], tuple[float, float, bool]]:
    def bounds(y: float, extra: float) -> tuple[float, float, bool]:
        """On the model's scale, and whether the time is exact."""
        low = log(max(y, 0.0)) if logged else y
        if events:
            return low, math.inf, extra == 1.0
        return low, log(extra) if logged else extra, extra == y

    return bounds


def _standard(law: str) -> Callable[..., Terms]:
    density, tails = LAWS[law]

    def terms(low: float, high: float, exact: bool, shape: float) -> Terms:
        """The log-likelihood, then its derivatives in location and log scale: e, ee, s, ss and es."""
        if exact:
            value, g, bend = density(low, shape)
            return value, g, -bend, low * g - 1.0, -low * (g + low * bend), -g - low * bend
        if high == math.inf:
            _, value, _, a = tails(low, shape)
            b = high = 0.0
        elif low == -math.inf:
            value, _, b, _ = tails(high, shape)
            a = low = 0.0
        else:
            below_low, above_low, rise_low, fall_low = tails(low, shape)
            below_high, above_high, rise_high, fall_high = tails(high, shape)
            if low > 0.0:  # subtract the thinner tails
                gap = above_high - above_low
                share = -expm1(gap)
                value, a, b = above_low + log(share), fall_low / share, fall_high * exp(gap) / share
            else:
                gap = below_low - below_high
                share = -expm1(gap)
                value, a, b = below_high + log(share), rise_low * exp(gap) / share, rise_high / share
        # a and b are the density at each end over the interval's probability.
        ga, gb = a * density(low, shape)[1] if a > 0.0 else 0.0, b * density(high, shape)[1] if b > 0.0 else 0.0
        e, s = a - b, a * low - b * high
        ss = ga * low * low - gb * high * high - s - s * s
        return value, e, ga - gb - e * e, s, ss, ga * low - gb * high - e - e * s

    return terms


def fit(law: str, logged: bool, events: bool) -> Row:
    """k[0] is log scale. Sums: the loss, its negative slope and its curvature in log scale.

    With k[1] set, the score's place holds the curvature across eta and log scale.
    """
    bounds, standard = _bounds(logged, events), _standard(law)

    def location_scale(eta: float, low: float, high: float, exact: bool, log_scale: float) -> Terms:
        gain = exp(-log_scale)
        value, e, ee, s, ss, es = standard((low - eta) * gain, math.inf if events else (high - eta) * gain, exact, 0.0)
        return value - (log_scale if exact else 0.0), e * gain, ee * gain * gain, s, ss, es * gain

    def gamma(eta: float, low: float, high: float, exact: bool, log_scale: float) -> Terms:
        """The scale is the shape's inverse root. The tails have no closed derivative in it, so five points give one."""
        value = e = ee = s = ss = es = 0.0
        for point in range(-2, 3):
            v, slope, bend, _, _, _ = standard(low - eta, high - eta, exact, exp(-2.0 * (log_scale + point * _STEP)))
            first = point * (8.0 if abs(point) == 1 else -0.5) / (12 * _STEP)
            second = (-30.0 if point == 0 else 16.0 if abs(point) == 1 else -1.0) / (12 * _STEP**2)
            s, ss, es = s + first * v, ss + second * v, es + first * slope
            if point == 0:
                value, e, ee = v, slope, bend
        return value, e, ee, s, ss, es

    derivatives = gamma if law == "log_gamma" else location_scale

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        low, high, exact = bounds(y, extra)
        if (low == -math.inf) & (high == math.inf):
            return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        value, e, ee, s, ss, es = derivatives(eta, low, high, exact, k[0])
        value -= low if exact & logged else 0.0  # the likelihood is on the time scale
        return w * (-es if k[1] else e), w * max(-ee, 0.0), -w * value, w * s, -w * ss, 0.0

    return row


def start(logged: bool, events: bool) -> Row:
    """Least squares on each row's middle. The loss counts bad bounds, and b and c the rows bounded above and below."""
    bounds = _bounds(logged, events)

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        low, high, exact = bounds(y, extra)
        floor, ceiling = low > -math.inf, (high < math.inf) | exact
        valid = ((extra == 0.0) | (extra == 1.0)) & (y > -math.inf) if events else (y <= extra) & (high > -math.inf)
        valid &= (y < math.inf) & (floor | (not exact)) & ((y >= 0.0) | (y == -math.inf) | (not logged))
        middle = (0.5 * (low + high) if high < math.inf else low) if floor else high
        r, own = (middle - eta, w) if valid & (floor | ceiling) else (0.0, 0.0)
        return own * r, own, 0.0 if valid else 1.0, own * r * r, w if ceiling else 0.0, w if floor else 0.0

    return row


def recession(logged: bool, events: bool) -> Row:
    """As for a GLM: a sums the rows that a direction fits better without limit, and b those it harms."""
    bounds = _bounds(logged, events)

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        low, high, exact = bounds(y, extra)
        if ((low == -math.inf) & (eta < 0.0)) | ((high == math.inf) & (not exact) & (eta > 0.0)):
            return 0.0, 0.0, 0.0, eta * eta, 0.0, 0.0
        return 0.0, 0.0, 0.0, 0.0, eta * eta, 0.0

    return row
