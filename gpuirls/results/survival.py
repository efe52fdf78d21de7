"""Predictions from an accelerated failure time model: log T, or T itself, is eta + scale * e."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import scipy  # it loads scipy.special, which is slow, only when that is used
from numpy.typing import ArrayLike

from gpuirls.errors import DataError, number


class Distribution(NamedTuple):
    law: str  # of e
    log_time: bool  # whether the model is for log T


DISTRIBUTIONS = {
    "weibull": Distribution("extreme_value", log_time=True),
    "exponential": Distribution("extreme_value", log_time=True),
    "lognormal": Distribution("normal", log_time=True),
    "loglogistic": Distribution("logistic", log_time=True),
    "gamma": Distribution("log_gamma", log_time=True),
    "gaussian": Distribution("normal", log_time=False),
    "logistic": Distribution("logistic", log_time=False),
}


class Prediction(NamedTuple):
    of_eta: Callable[[np.ndarray], np.ndarray]
    shape: tuple[int, ...]  # of the answer for one row: a list of probabilities or times gives columns


class _Noise(Protocol):
    """What is used of a distribution of SciPy's."""

    def ppf(self, q: np.ndarray) -> np.ndarray: ...
    def sf(self, x: np.ndarray) -> np.ndarray: ...


def _noise(law: str, scale: float) -> _Noise:
    """The distribution of the (log) time about eta."""
    from scipy import stats  # slow to import

    if law == "log_gamma":  # T / exp(eta) is a gamma variable of shape 1 / scale^2 and mean one
        return stats.loggamma(scale**-2, loc=2 * np.log(scale))
    laws = {"extreme_value": stats.gumbel_l, "normal": stats.norm, "logistic": stats.logistic}
    return laws[law](scale=scale)


def _mean_of_exp_noise(law: str, scale: float) -> float:
    """E exp(scale * e), which is the law's moment generating function at the scale."""
    if law == "extreme_value":
        return scipy.special.gamma(1 + scale)
    if law == "normal":
        return np.exp(scale**2 / 2)
    if law == "logistic":  # pi s / sin(pi s)
        return 1 / np.sinc(scale) if scale < 1 else np.inf
    return 1.0  # the gamma model's eta is the log of the mean itself


def mean(dist: str, scale: float, eta: np.ndarray) -> np.ndarray:
    law, log_time = DISTRIBUTIONS[dist]
    return np.exp(eta) * _mean_of_exp_noise(law, scale) if log_time else eta


def quantiles(dist: str, scale: float, q: ArrayLike | None) -> Prediction:
    """The times by which a share `q` has failed. The default is the median."""
    law, log_time = DISTRIBUTIONS[dist]
    shares = np.asarray(0.5 if q is None else q, float)
    for share in shares.ravel():
        number("q", share, below=1)
    noise_quantiles = _noise(law, scale).ppf(shares)

    def of_eta(eta: np.ndarray) -> np.ndarray:
        values = np.add.outer(eta, noise_quantiles)
        return np.exp(values) if log_time else values

    return Prediction(of_eta, shares.shape)


def chances_to_survive(dist: str, scale: float, time: ArrayLike | None) -> Prediction:
    """S(t) = P(T > t)."""
    law, log_time = DISTRIBUTIONS[dist]
    if time is None:
        raise DataError("kind='survival' needs time=.")
    with np.errstate(divide="ignore"):
        times = np.log(np.maximum(time, 0.0)) if log_time else np.asarray(time, float)

    def of_eta(eta: np.ndarray) -> np.ndarray:
        return _noise(law, scale).sf(-np.subtract.outer(eta, times))

    return Prediction(of_eta, np.shape(times))
