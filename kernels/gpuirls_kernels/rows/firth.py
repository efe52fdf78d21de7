"""Jeffreys' penalty, log det(X'WX) / 2, on a binomial or Poisson likelihood."""

from collections.abc import Callable

from gpuirls_kernels.code import factory
from gpuirls_kernels.rows import Nothing, Observation, Row, Terms, glm
from gpuirls_kernels.rows.links import LINKS

_DIFFERENCE = 1e-4  # of eta. It gives a curvature, which only steers.


def _weight_slope(family: str, link: str) -> Callable[[float], float]:
    """d log W / d eta, for the working weight W = h'^2 / V: that is 2 h'' / h' - V' h' / V."""
    inverse_link, tails_at, bend = LINKS[link].inverse, LINKS[link].tails, LINKS[link].bend

    def of_binomial(eta: float) -> float:
        tails = tails_at(eta)
        return 2.0 * bend(eta) - tails.lower_hazard + tails.upper_hazard

    def of_poisson(eta: float) -> float:
        mu, slope = inverse_link(eta)
        return 2.0 * bend(eta) - slope / mu

    return of_binomial if family == "binomial" else of_poisson


@factory
def adjusted(family: str, link: str) -> Row[glm.Shape, Nothing]:
    """`extra` is x' (X'WX)^-1 x, so that the leverage is h = W extra. With s = d log W / d eta:

    score = the likelihood's + h s / 2
    curvature = W - h s' / 2,  and no less than W

    That curvature is the penalty's own where each coefficient rests on one row, and there it matters most. The penalty's
    value is no sum over rows, so the solver adds it.
    """
    terms_at, weight_slope = glm.fit(family, link).build().terms, _weight_slope(family, link)

    def terms(eta: float, observation: Observation, parameters: glm.Shape) -> Terms[Nothing]:
        plain, slope = terms_at(eta, observation, parameters), weight_slope(eta)
        half_leverage = 0.5 * plain.curvature * observation.extra
        fall = (slope - weight_slope(eta + _DIFFERENCE)) / _DIFFERENCE
        steering = half_leverage * fall if fall > 0.0 else 0.0
        return Terms(plain.score + half_leverage * slope, plain.curvature + steering, 0.0, 0.0, Nothing())

    return Row(terms, glm.Shape, Nothing)
