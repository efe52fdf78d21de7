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
    eta = np.asarray(x @ np.asarray(np.random.default_rng(seed).standard_normal(x.shape[1]), x.dtype), float)
    return spread * eta / eta.std()


def response(x: np.ndarray, family: str, seed: int = 2) -> np.ndarray:
    rng = np.random.default_rng(seed)
    if family == "binomial":
        return (rng.random(x.shape[0]) < expit(predictor(x, 1.0) - 0.5)).astype(float)
    if family == "poisson":
        return rng.poisson(np.exp(0.3 + predictor(x, 0.5))).astype(float)
    outliers = rng.random(x.shape[0]) < 0.05
    return 1 + predictor(x, 3.0) + rng.standard_normal(x.shape[0]) + outliers * rng.normal(10, 3, x.shape[0])


def sparse(rows: int, count: int, entries: int) -> Any:
    """`entries` normal values in each row, one in each band of columns."""
    import scipy.sparse

    rng, band = np.random.default_rng(0), count // entries
    indices = rng.integers(0, band, (rows, entries), np.int32) + np.arange(entries, dtype=np.int32) * band
    starts = np.arange(0, rows * entries + 1, entries, dtype=np.int32)
    return scipy.sparse.csr_array((rng.standard_normal(rows * entries), indices.ravel(), starts), shape=(rows, count))


def policies(rows: int) -> Any:
    """Motor policies with the columns and the numbers of levels of freMTPL2."""
    import pandas as pd

    rng = np.random.default_rng(0)
    sizes = {"Area": 6, "VehBrand": 11, "VehGas": 2, "Region": 22, "VehPower": 12}
    codes = {name: (size * rng.random(rows) ** 1.5).astype(int) for name, size in sizes.items()}
    frame = pd.DataFrame({name: np.char.add("L", own.astype(str)) for name, own in codes.items()}).assign(
        VehAge=rng.poisson(7, rows), DrivAge=rng.integers(18, 90, rows), BonusMalus=50 + rng.geometric(0.1, rows),
        Density=rng.lognormal(6, 1.8, rows), Exposure=rng.uniform(0.05, 1, rows),
    )  # fmt: skip
    effects = sum(rng.normal(0, 0.15, sizes[name])[own] for name, own in codes.items())
    return frame.assign(ClaimNb=rng.poisson(frame.Exposure * np.exp(effects + 0.02 * frame.BonusMalus - 3.5)))
