"""Row functions of generalized linear models. k[0] is the family's shape."""

import math

from gpuirls_kernels.code import Params
from gpuirls_kernels.primitives import exp, log1p
from gpuirls_kernels.rows import Row, Terms
from gpuirls_kernels.rows.families import FAMILIES, binomial_saturated
from gpuirls_kernels.rows.links import LINKS
from gpuirls_kernels.rows.special import TINY, digamma, trigamma


def fit(family: str, link: str) -> Row:
    """Fisher scoring. The loss is half the deviance (less a constant, for binomial); a is Pearson's chi-squared."""
    inverse, tails = LINKS[link].inverse, LINKS[link].tails
    variance, deviance, _, _, lowest, _, _ = FAMILIES[family]

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        mu, slope = inverse(eta)
        precision = w / variance(mu, k[0])
        loss = 0.5 * w * deviance(y, mu, k[0]) if (mu > lowest) & (mu < math.inf) else math.inf
        gain = precision * slope
        return gain * (y - mu), gain * slope, loss, precision * (y - mu) * (y - mu), 0.0, 0.0

    def binomial_row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        log_mu, log_rest, rise, fall = tails(eta)
        score, curvature = y * rise - (1.0 - y) * fall, rise * fall
        loss = -y * log_mu - (1.0 - y) * log_rest
        pearson = score * score / max(curvature, TINY)
        return w * score, w * curvature, w * loss if loss < math.inf else math.inf, w * pearson, 0.0, 0.0

    return binomial_row if family == "binomial" else row


def start(family: str, link: str) -> Row:
    """R's first iteration: weighted least squares about a mean taken from the response alone."""
    forward, guess, scoring = LINKS[link].forward, FAMILIES[family].start, fit(family, link)

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        near = forward(guess(y, w))
        score, curvature, _, _, _, _ = scoring(near, y, w, extra, k)
        score += curvature * (near - eta)
        if abs(score) + curvature < math.inf:  # a response that the link cannot reach sits this iteration out
            return score, curvature, 0.0, 0.0, 0.0, 0.0
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0

    return row


def census(family: str, constants: bool) -> Row:
    """The score is 1 for an impossible response. Sums: the likelihood's constant, w, wy, and what the loss omits.

    The curvature is the deviance from a mean of one, which gives the null deviance without another pass.
    Both constants vanish for a binomial response of zeros and ones. Without `constants`, the loss counts the others.
    """
    _, deviance, _, constant, lowest, highest, touches = FAMILIES[family]
    binomial = family == "binomial"

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        possible = (y <= highest) & ((y > lowest) | ((y == lowest) & touches))
        if not constants:
            return 0.0 if possible else 1.0, 0.0, 0.0 if (y == 0.0) | (y == 1.0) else 1.0, w, w * y, 0.0
        omitted = w * binomial_saturated(y) if binomial else 0.0
        from_one = 0.0 if binomial else w * max(deviance(y, 1.0, k[0]), 0.0)
        return 0.0 if possible else 1.0, from_one, constant(y, w, k[0]), w, w * y, omitted

    return row


def mean(link: str) -> Row:
    """The mean, in the score's place."""
    inverse = LINKS[link].inverse

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        return inverse(eta)[0], 0.0, 0.0, 0.0, 0.0, 0.0

    return row


def residuals(family: str, link: str) -> Row:
    """The deviance residual in the score's place, and the size of Pearson's in the curvature's."""
    inverse, scoring, binomial = LINKS[link].inverse, fit(family, link), family == "binomial"

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        _, _, loss, pearson, _, _ = scoring(eta, y, w, extra, k)
        size = math.sqrt(max(2.0 * (loss + (w * binomial_saturated(y) if binomial else 0.0)), 0.0))
        return size if y >= inverse(eta)[0] else -size, math.sqrt(pearson), 0.0, 0.0, 0.0, 0.0

    return row


def theta(link: str) -> Row:
    """a and b: the negative binomial log-likelihood's slope and curvature in log theta, with k[0] = log theta.

    c is twice its slope in 1 / theta at the Poisson limit.
    """
    inverse = LINKS[link].inverse

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        mu, t = inverse(eta)[0], exp(k[0])
        gap = (mu - y) / (mu + t)
        slope = t * (digamma(t + y) - digamma(t) - log1p(mu / t) + gap)
        bend = t * t * (trigamma(t + y) - trigamma(t) + (mu / t - gap) / (mu + t))
        return 0.0, 0.0, 0.0, w * slope, -w * (slope + bend), w * ((y - mu) * (y - mu) - y)

    return row


def recession(family: str) -> Row:
    """With a direction for coefficients, a sums the rows that it fits better without limit, and b those it harms."""
    highest = FAMILIES[family].highest

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        if ((y == 0.0) & (eta < 0.0)) | ((y == highest) & (eta > 0.0)):
            return 0.0, 0.0, 0.0, eta * eta, 0.0, 0.0
        return 0.0, 0.0, 0.0, 0.0, eta * eta, 0.0

    return row
