"""The median's histogram, as the host holds it: three lines, of each bin's count, smallest key and largest key."""

import numpy as np

from gpuirls_kernels.histogram import BINS, NO_KEY


def empty_histogram() -> np.ndarray:
    return np.repeat(np.array([0, NO_KEY, 0]), BINS).reshape(3, BINS)


def merge_histograms(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.array([first[0] + second[0], np.minimum(first[1], second[1]), np.maximum(first[2], second[2])])
