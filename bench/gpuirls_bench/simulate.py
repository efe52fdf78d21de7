"""Seeded data for the benchmarks."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike
from scipy.special import expit

if TYPE_CHECKING:
    import pandas as pd
    from scipy.sparse import csr_array

_SLAB_CELLS = 2**21  # X is made a slab at a time, as it may fill most of the memory
_OUTLIER_SHARE = 0.05
POWERS = {"poisson": 1.0, "tweedie": 1.5, "gamma": 2.0}  # of the mean, in the variance of each log-linear `response`


def columns(
    rows: int, count: int, correlation: float = 0.8, dtype: DTypeLike = np.float64, seed: int = 0
) -> np.ndarray:
    """Standard normal AR(1) columns, in C order: x[j] = rho x[j - 1] + sqrt(1 - rho^2) noise."""
    rng = np.random.default_rng(seed)
    x = np.empty((rows, count), dtype)
    slab = max(1, _SLAB_CELLS // count)
    for start in range(0, rows, slab):
        piece = rng.standard_normal((count, min(slab, rows - start)))
        if correlation:
            for j in range(1, count):
                piece[j] = correlation * piece[j - 1] + np.sqrt(1 - correlation**2) * piece[j]
        x[start : start + slab] = piece.T
    return x


def predictor(x: np.ndarray, spread: float, seed: int = 1) -> np.ndarray:
    """Random coefficients, scaled so that the predictor has this standard deviation."""
    # In the type of X, or a float32 X would be copied.
    beta = np.asarray(np.random.default_rng(seed).standard_normal(x.shape[1]), x.dtype)
    eta = np.asarray(x @ beta, float)
    return spread * eta / eta.std()


def response(x: np.ndarray, family: str, seed: int = 2) -> np.ndarray:
    """For "binomial", "poisson", "gamma" or "tweedie". Any other word gives a linear response with outliers."""
    rng = np.random.default_rng(seed)
    if family == "binomial":
        return (rng.random(x.shape[0]) < expit(predictor(x, 1.0) - 0.5)).astype(float)
    if family in POWERS:
        mean = np.exp(0.3 + predictor(x, 0.5))
        if family == "tweedie":  # a Poisson sum of exponential claims
            return rng.gamma(rng.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 2)
        return rng.poisson(mean).astype(float) if family == "poisson" else rng.gamma(2, mean / 2)
    outliers = rng.random(x.shape[0]) < _OUTLIER_SHARE
    return 1 + predictor(x, 3.0) + rng.standard_normal(x.shape[0]) + outliers * rng.normal(10, 3, x.shape[0])


def classes(x: np.ndarray, count: int, seed: int = 2) -> np.ndarray:
    """Multinomial labels from 0. The largest of the predictors plus Gumbel noise is a draw from their softmax."""
    eta = np.column_stack([predictor(x, 1.0, seed=seed + 1 + label) for label in range(count)])
    return (eta + np.random.default_rng(seed).gumbel(size=eta.shape)).argmax(axis=1)


def ratings(x: np.ndarray, count: int, seed: int = 2) -> np.ndarray:
    """Ordered classes from 0: a logistic variable around the predictor, cut at even steps."""
    latent = predictor(x, 1.0) + np.random.default_rng(seed).logistic(size=len(x))
    return np.digitize(latent, np.linspace(-2, 2, count - 1)).astype(float)


def inflated_counts(x: np.ndarray, theta: float | None, seed: int = 2) -> np.ndarray:
    """About three rows in ten are extra zeros, and every column bears on both parts. Without theta, counts are Poisson."""
    rng = np.random.default_rng(seed)
    mean = np.exp(1 + predictor(x, 0.5)) * (1.0 if theta is None else rng.gamma(theta, 1 / theta, len(x)))
    is_extra_zero = rng.random(len(x)) < expit(predictor(x, 0.8, seed=seed + 1) - 1)
    return np.where(is_extra_zero, 0.0, rng.poisson(mean))


def sparse(rows: int, count: int, entries: int) -> "csr_array":
    """`entries` normal values in each row, one in each band of columns."""
    import scipy.sparse  # spares the dense cases its import

    rng = np.random.default_rng(0)
    band = count // entries
    indices = rng.integers(0, band, (rows, entries), np.int32) + np.arange(entries, dtype=np.int32) * band
    starts = np.arange(0, rows * entries + 1, entries, dtype=np.int32)
    return scipy.sparse.csr_array((rng.standard_normal(rows * entries), indices.ravel(), starts), shape=(rows, count))


def policies(rows: int) -> "pd.DataFrame":
    """Motor policies with the columns and the numbers of levels of freMTPL2."""
    import pandas as pd  # spares the cases on arrays its import

    rng = np.random.default_rng(0)
    sizes = {"Area": 6, "VehBrand": 11, "VehGas": 2, "Region": 22, "VehPower": 12}
    # The power makes the first levels the commonest.
    codes = {name: (size * rng.random(rows) ** 1.5).astype(int) for name, size in sizes.items()}
    frame = pd.DataFrame({name: np.char.add("L", own.astype(str)) for name, own in codes.items()}).assign(
        VehAge=rng.poisson(7, rows),
        DrivAge=rng.integers(18, 90, rows),
        BonusMalus=50 + rng.geometric(0.1, rows),
        Density=rng.lognormal(6, 1.8, rows),
        Exposure=rng.uniform(0.05, 1, rows),
    )
    effects = sum(rng.normal(0, 0.15, sizes[name])[own] for name, own in codes.items())
    return frame.assign(ClaimNb=rng.poisson(frame.Exposure * np.exp(effects + 0.02 * frame.BonusMalus - 3.5)))
