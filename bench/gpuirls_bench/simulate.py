"""Seeded data for the benchmarks."""

from typing import Any

import numpy as np
from scipy.special import expit


def columns(rows: int, count: int, correlation: float = 0.8, dtype: Any = np.float64, seed: int = 0) -> np.ndarray:
    """Standard normal AR(1) columns, in C order, made a slab at a time."""
    rng, x = np.random.default_rng(seed), np.empty((rows, count), dtype)
    slab = max(1, 2**21 // count)
    for start in range(0, rows, slab):
        piece = rng.standard_normal((count, min(slab, rows - start)))
        for j in range(1, count if correlation else 0):
            piece[j] = correlation * piece[j - 1] + np.sqrt(1 - correlation**2) * piece[j]
        x[start : start + slab] = piece.T
    return x


def predictor(x: np.ndarray, spread: float, seed: int = 1) -> np.ndarray:
    """Random coefficients, scaled so that the predictor has this standard deviation."""
    eta = (x @ np.random.default_rng(seed).standard_normal(x.shape[1]).astype(x.dtype)).astype(float)
    return spread * eta / eta.std()


def response(x: np.ndarray, family: str, seed: int = 2) -> np.ndarray:
    rng = np.random.default_rng(seed)
    if family == "binomial":
        return (rng.random(len(x)) < expit(predictor(x, 1.0) - 0.5)).astype(float)
    if family == "poisson":
        return rng.poisson(np.exp(0.3 + predictor(x, 0.5))).astype(float)
    outliers = rng.random(len(x)) < 0.05
    return 1 + predictor(x, 3.0) + rng.standard_normal(len(x)) + outliers * rng.normal(10, 3, len(x))
