"""Predictions from an accelerated failure time model."""

from typing import Any

import numpy as np
from scipy import special

from gpuirls.errors import DataError, number

# Each one's law, and whether it is the law of log time.
DISTRIBUTIONS = {
    "weibull": ("extreme_value", True),
    "exponential": ("extreme_value", True),
    "lognormal": ("normal", True),
    "loglogistic": ("logistic", True),
    "gamma": ("log_gamma", True),
    "gaussian": ("normal", False),
    "logistic": ("logistic", False),
}


def _noise(law: str, scale: float) -> Any:
    """The distribution of the (log) time about the predictor."""
    from scipy import stats

    if law == "log_gamma":
        return stats.loggamma(scale**-2, loc=2 * np.log(scale))
    return {"extreme_value": stats.gumbel_l, "normal": stats.norm, "logistic": stats.logistic}[law](scale=scale)


def mean(dist: str, scale: float, eta: np.ndarray) -> np.ndarray:
    law, logged = DISTRIBUTIONS[dist]
    gains = {
        "extreme_value": special.gamma(1 + scale),
        "normal": np.exp(scale**2 / 2),
        "logistic": 1 / np.sinc(scale) if scale < 1 else np.inf,
        "log_gamma": 1.0,
    }
    return np.exp(eta) * gains[law] if logged else eta


def predictor(dist: str, scale: float, kind: str, q: Any, time: Any) -> tuple[Any, tuple[int, ...]]:
    """A function of eta, and the shape of its answer for one row. A list of probabilities or times gives columns."""
    law, logged = DISTRIBUTIONS[dist]
    if kind == "quantile":
        for value in np.ravel(at := np.asarray(0.5 if q is None else q, float)):
            number("q", value, below=1)
        shift = _noise(law, scale).ppf(at)
        return lambda eta: np.exp(np.add.outer(eta, shift)) if logged else np.add.outer(eta, shift), at.shape
    if time is None:
        raise DataError("kind='survival' needs time=.")
    with np.errstate(divide="ignore"):
        at = np.log(np.maximum(time, 0.0)) if logged else np.asarray(time, float)
    return lambda eta: _noise(law, scale).sf(-np.subtract.outer(eta, at)), np.shape(at)
