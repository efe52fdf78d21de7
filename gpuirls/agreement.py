"""How closely two answers agree, for `doctor`'s checks and the benchmarks."""

import numpy as np


def difference(found: np.ndarray, expected: np.ndarray) -> float:
    """max |found - expected| / max |expected|, so that an expected value near zero does not set the scale."""
    return float(np.abs(found - expected).max() / np.abs(expected).max())
