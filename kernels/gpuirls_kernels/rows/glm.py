"""Row functions of generalized linear models, with mean mu = h(eta), variance function V and unit deviance d."""

import math
from typing import NamedTuple

import numpy as np

from gpuirls_kernels.code import Code, factory
from gpuirls_kernels.primitives import exp, log1p
from gpuirls_kernels.rows import Nothing, Observation, OwnSums, Row, RowValue, Terms, only_sums
from gpuirls_kernels.rows.families import FAMILIES, binomial_saturated
from gpuirls_kernels.rows.generic import Fold, Separation, in_fold
from gpuirls_kernels.rows.links import LINKS
from gpuirls_kernels.rows.special import TINY, digamma, trigamma

_SMALL_COUNTS = 1024  # whose two tables take half of a first-level cache


class Shape(NamedTuple):
    shape: float  # the Tweedie power or the negative binomial's theta. Other families ignore it.


@factory
def fit(family: str, link: str) -> Row[Shape, Nothing]:
    """Fisher scoring:

    loss = w d(y, mu) / 2
    score = w (y - mu) h'(eta) / V(mu)
    curvature = w h'(eta)^2 / V(mu)
    squares = w (y - mu)^2 / V(mu)
    """
    if family == "binomial":
        return _binomial_fit(link)
    inverse_link = LINKS[link].inverse
    variance, deviance, lowest = FAMILIES[family].variance, FAMILIES[family].deviance, FAMILIES[family].lowest

    def terms(eta: float, observation: Observation, parameters: Shape) -> Terms[Nothing]:
        y, weight = observation.y, observation.weight
        mu, slope = inverse_link(eta)
        precision = weight / variance(mu, parameters.shape)
        in_domain = (mu > lowest) & (mu < math.inf)
        return Terms(
            score=precision * slope * (y - mu),
            curvature=precision * slope * slope,
            loss=0.5 * weight * deviance(y, mu, parameters.shape) if in_domain else math.inf,
            squares=precision * (y - mu) * (y - mu),
            sums=Nothing(),
        )

    return Row(terms, Shape, Nothing)


def _binomial_fit(link: str) -> Row[Shape, Nothing]:
    """The same terms, from the link's tails, so that they stay exact where mu rounds to 0 or 1.

    The loss is -w (y log mu + (1 - y) log(1 - mu)). It omits the saturated model's, which does not depend on mu.
    """
    tails_at = LINKS[link].tails

    def terms(eta: float, observation: Observation, parameters: Shape) -> Terms[Nothing]:
        y, weight = observation.y, observation.weight
        tails = tails_at(eta)
        score = y * tails.lower_hazard - (1.0 - y) * tails.upper_hazard
        curvature = tails.lower_hazard * tails.upper_hazard
        loss = -y * tails.log_lower - (1.0 - y) * tails.log_upper
        return Terms(
            score=weight * score,
            curvature=weight * curvature,
            loss=weight * loss if loss < math.inf else math.inf,  # NaN too is outside the domain
            squares=weight * (score * score / max(curvature, TINY)),
            sums=Nothing(),
        )

    return Row(terms, Shape, Nothing)


@factory
def log_linear() -> Row[Shape, Nothing]:
    """`fit("poisson", "log")` without its logarithm, which takes more time than all the rest:

    loss = w (mu - y eta)

    That omits w (y log y - y), so a deviance that is small beside the counts keeps fewer digits.
    """
    inverse_link = LINKS["log"].inverse

    def terms(eta: float, observation: Observation, parameters: Shape) -> Terms[Nothing]:
        y, weight, mu = observation.y, observation.weight, inverse_link(eta)[0]
        score = weight * (y - mu)
        return Terms(score, weight * mu, weight * (mu - y * eta), score * (y - mu) / mu, Nothing())

    return Row(terms, Shape, Nothing)


@factory
def log_tweedie_score() -> Row[Shape, Nothing]:
    """The score of `fit("tweedie", "log")`, where a power of mu needs no logarithm: w (y - mu) exp((1 - p) eta)"""
    inverse_link = LINKS["log"].inverse

    def terms(eta: float, observation: Observation, parameters: Shape) -> Terms[Nothing]:
        residual = observation.y - inverse_link(eta)[0]
        return Terms(observation.weight * residual * exp((1.0 - parameters.shape) * eta), 0.0, 0.0, 0.0, Nothing())

    return Row(terms, Shape, Nothing)


@factory
def start(family: str, link: str) -> Row[Shape, Nothing]:
    """R's first iteration: the loss's quadratic expansion about a predictor eta0 taken from the response alone.

    score = score(eta0) + curvature(eta0) (eta0 - eta)
    """
    link_of, starting_mean, terms_at = LINKS[link].forward, FAMILIES[family].start, fit(family, link).build().terms

    def terms(eta: float, observation: Observation, parameters: Shape) -> Terms[Nothing]:
        eta0 = link_of(starting_mean(observation.y, observation.weight))
        there = terms_at(eta0, observation, parameters)
        score = there.score + there.curvature * (eta0 - eta)
        usable = abs(score) + there.curvature < math.inf  # a response that the link cannot reach sits this one out
        return Terms(score if usable else 0.0, there.curvature if usable else 0.0, 0.0, 0.0, Nothing())

    return Row(terms, Shape, Nothing)


class ResponseSums(NamedTuple):
    impossible: float  # the count of responses outside the family's range
    total_weight: float
    weighted_response: float
    weight_squares: float
    likelihood_constant: float  # the sum of `Family.constant`
    omitted_loss: float  # what `fit`'s loss lacks of half the deviance
    deviance_from_one: float  # of a mean of one. The null deviance follows from it, without another pass.


@factory
def response_sums(family: str) -> Row[Shape, ResponseSums]:
    """What the response says before any fit. Its score is w y, its curvature w, and its squares w y^2."""
    own = FAMILIES[family]
    deviance, constant, lowest, highest, reaches_lowest = (
        own.deviance,
        own.constant,
        own.lowest,
        own.highest,
        own.closed,
    )
    binomial = family == "binomial"

    def terms(eta: float, observation: Observation, parameters: Shape) -> Terms[ResponseSums]:
        y, weight = observation.y, observation.weight
        possible = (y <= highest) & ((y > lowest) | ((y == lowest) & reaches_lowest))
        sums = ResponseSums(
            impossible=0.0 if possible else 1.0,
            total_weight=weight,
            weighted_response=weight * y,
            weight_squares=weight * weight,
            likelihood_constant=constant(y, weight, parameters.shape),
            omitted_loss=weight * binomial_saturated(y) if binomial else 0.0,
            deviance_from_one=0.0 if binomial else weight * max(deviance(y, 1.0, parameters.shape), 0.0),
        )
        return Terms(weight * y, weight, 0.0, weight * y * y, sums)

    return Row(terms, Shape, ResponseSums)


@factory
def small_count_sums() -> Row[Shape, ResponseSums]:
    """`response_sums("poisson")`, from tables. Any response but a small count is `impossible` here."""
    counts, poisson = range(_SMALL_COUNTS), FAMILIES["poisson"]
    constants = np.array([poisson.constant(float(count), 1.0, 0.0) for count in counts])
    deviances = np.array([poisson.deviance(float(count), 1.0, 0.0) for count in counts])

    def terms(eta: float, observation: Observation, parameters: Shape) -> Terms[ResponseSums]:
        y, weight = observation.y, observation.weight
        count = np.int32(y if (y >= 0.0) & (y < _SMALL_COUNTS) else 0.0)
        is_other = 0.0 if count == y else 1.0
        constant, deviance = weight * constants[count], weight * deviances[count]
        sums = ResponseSums(is_other, weight, weight * y, weight * weight, constant, 0.0, deviance)
        return Terms(weight * y, weight, 0.0, weight * y * y, sums)

    return Row(terms, Shape, ResponseSums)


class BinarySums(NamedTuple):
    not_binary: float  # the count of responses other than 0 and 1
    total_weight: float
    weighted_response: float
    weight_squares: float


@factory
def binary_sums() -> Row[Nothing, BinarySums]:
    """For a binomial response of zeros and ones, the rest of `ResponseSums` is zero, and its logarithms are spared."""

    def terms(eta: float, observation: Observation, parameters: Nothing) -> Terms[BinarySums]:
        y, weight = observation.y, observation.weight
        sums = BinarySums(0.0 if (y == 0.0) | (y == 1.0) else 1.0, weight, weight * y, weight * weight)
        return Terms(weight * y, weight, 0.0, weight * y * y, sums)

    return Row(terms, Nothing, BinarySums)


class FoldedShape(NamedTuple):
    shape: float
    low: float  # these three are a `Fold`
    high: float
    inside: float


@factory
def folded(model: Code[Row[Shape, OwnSums]]) -> Row[FoldedShape, OwnSums]:
    """`model` on the rows of one fold of a cross-validation, or on all but them."""
    whole = model.build()
    terms_of = whole.terms
    no_sums = whole.sums(*(0.0 for _ in whole.sums.__annotations__))  # type: ignore[arg-type]

    def terms(eta: float, observation: Observation, parameters: FoldedShape) -> Terms[OwnSums]:
        found = terms_of(eta, observation, Shape(parameters.shape))
        if in_fold(observation.extra, Fold(parameters.low, parameters.high, parameters.inside)):
            return found
        return only_sums(no_sums)

    return Row(terms, FoldedShape, whole.sums)


class LogTheta(NamedTuple):
    log_theta: float


class ThetaSums(NamedTuple):
    score: float  # d log-likelihood / d log theta
    curvature: float  # its negative derivative
    overdispersion: float  # twice d log-likelihood / d (1 / theta) at the Poisson limit: w ((y - mu)^2 - y)


def log_theta_derivatives(y: float, mu: float, t: float) -> tuple[float, float]:
    """The first and the second, of a negative binomial's log-likelihood. With t = theta, they follow from

    dl/dt = digamma(t + y) - digamma(t) - log(1 + mu / t) + (mu - y) / (mu + t)
    """
    gap = (mu - y) / (mu + t)
    first = t * (digamma(t + y) - digamma(t) - log1p(mu / t) + gap)  # t dl/dt
    second = t * t * (trigamma(t + y) - trigamma(t) + (mu / t - gap) / (mu + t))  # t^2 d2l/dt2
    return first, first + second


@factory
def theta(link: str) -> Row[LogTheta, ThetaSums]:
    inverse_link = LINKS[link].inverse

    def terms(eta: float, observation: Observation, parameters: LogTheta) -> Terms[ThetaSums]:
        y, weight, mu = observation.y, observation.weight, inverse_link(eta)[0]
        first, second = log_theta_derivatives(y, mu, exp(parameters.log_theta))
        return only_sums(ThetaSums(weight * first, -weight * second, weight * ((y - mu) * (y - mu) - y)))

    return Row(terms, LogTheta, ThetaSums)


@factory
def separation(family: str) -> Row[Nothing, Separation]:
    """A response at the end of its range is fitted ever better as eta goes that way. Any other row is harmed."""
    highest = FAMILIES[family].highest

    def terms(eta: float, observation: Observation, parameters: Nothing) -> Terms[Separation]:
        gains = ((observation.y == 0.0) & (eta < 0.0)) | ((observation.y == highest) & (eta > 0.0))
        return only_sums(Separation(gained=eta * eta if gains else 0.0, harmed=0.0 if gains else eta * eta))

    return Row(terms, Nothing, Separation)


@factory
def mean(link: str) -> RowValue[Nothing]:
    inverse_link = LINKS[link].inverse

    def value(eta: float, observation: Observation, parameters: Nothing) -> float:
        return inverse_link(eta)[0]

    return RowValue(value, Nothing)


@factory
def mean_slope(link: str) -> RowValue[Nothing]:
    """d mu / d eta"""
    inverse_link = LINKS[link].inverse

    def value(eta: float, observation: Observation, parameters: Nothing) -> float:
        return inverse_link(eta)[1]

    return RowValue(value, Nothing)


@factory
def residual(family: str, link: str, pearson: bool) -> RowValue[Shape]:
    """The signed root of the row's share of Pearson's statistic or, failing `pearson`, of the deviance."""
    inverse_link, terms_at, binomial = LINKS[link].inverse, fit(family, link).build().terms, family == "binomial"

    def value(eta: float, observation: Observation, parameters: Shape) -> float:
        terms = terms_at(eta, observation, parameters)
        omitted = observation.weight * binomial_saturated(observation.y) if binomial else 0.0
        size = math.sqrt(terms.squares if pearson else max(2.0 * (terms.loss + omitted), 0.0))
        signed = size if observation.y >= inverse_link(eta)[0] else -size
        return signed if observation.weight > 0.0 else 0.0

    return RowValue(value, Shape)
