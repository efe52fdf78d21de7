"""Random numbers that are a hash of a row's or a cluster's number, so that no generator's state is passed on."""

import itertools
import math

import numpy as np

from gpuirls_kernels.arguments import Pointer

# SplitMix64's constants: the step of its counter, and the shift and multiplier of each round that mixes the bits.
_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio
_FIRST_SHIFT, _FIRST_MULTIPLIER = np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)
_SECOND_SHIFT, _SECOND_MULTIPLIER = np.uint64(27), np.uint64(0x94D049BB133111EB)
_LAST_SHIFT, _ONE = np.uint64(31), np.uint64(1)

_DRAW_BITS = 32
_SPARE_BITS = np.uint64(64 - _DRAW_BITS)
_LARGEST_COUNT = 12  # a larger one is less likely than any one value of the bits
# The Poisson law's distribution function at 0, 1, 2 and so on, for a mean of one.
_POISSON_STEPS = tuple(
    round(chance * 2**_DRAW_BITS)
    for chance in itertools.accumulate(math.exp(-1) / math.factorial(count) for count in range(_LARGEST_COUNT))
)


def scramble(key: Pointer, salt: np.uint64) -> Pointer:
    """The SplitMix64 hash of a uint64 plus the salt. On the host, `key` is an array of them."""
    bits = (key + salt + _ONE) * _GOLDEN_GAMMA
    bits = (bits ^ (bits >> _FIRST_SHIFT)) * _FIRST_MULTIPLIER
    bits = (bits ^ (bits >> _SECOND_SHIFT)) * _SECOND_MULTIPLIER
    return bits ^ (bits >> _LAST_SHIFT)


def bootstrap_repeats(freq: float, unit: int, salt: int, draws_whole: bool) -> float:
    """How often a row of frequency f counts in one replicate. Its `unit` draws P, Poisson with a mean of one.

    A cluster is drawn whole, which gives f P. The f repeats of a row are drawn apart, and f + sqrt(f) (P - 1) has the
    mean and the variance of that.
    """
    draw = np.int64(scramble(np.uint64(unit), np.uint64(salt)) >> _SPARE_BITS)
    count = 0.0
    for step in _POISSON_STEPS:
        count += 1.0 if draw >= step else 0.0
    spread = freq if draws_whole else min(freq, math.sqrt(freq))
    return freq + spread * (count - 1.0)
