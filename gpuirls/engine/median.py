"""An exact median of values that never leave their ranks: merge a histogram, narrow the bracket, repeat."""

import functools
from collections.abc import Callable

import numpy as np

from gpuirls.backends.protocol import Request
from gpuirls.engine.engine import Engine
from gpuirls_kernels.selection import BINS


def bracket(low: float, high: float) -> tuple[int, int]:
    first, last = np.array([low, high]).view(np.int64).tolist()
    return first, last


def select(
    histogram: Callable[[int, int, bool], np.ndarray], share: float, guess: tuple[int, int]
) -> tuple[float, float]:
    """The two values either side of the `share` quantile. They are not negative, and `guess` only saves passes."""
    (low, high), fresh = guess, True
    while True:
        shift = ((high - low) // (BINS - 2)).bit_length()
        counts, smallest, largest = histogram(low, shift, fresh)
        below = np.cumsum(counts)
        place = share * (below[-1] - 1)
        first, second = np.searchsorted(below, [int(np.floor(place)), int(np.ceil(place))], side="right")
        if first != second or smallest[first] == largest[first]:
            lower, upper = np.array([largest[first], smallest[second]]).view(float).tolist()
            return lower, upper
        low, high, fresh = int(smallest[first]), int(largest[first]), False


def order_statistics(engine: Engine, request: Request, share: float, guess: tuple[int, int]) -> tuple[float, float]:
    """`select`, among the rows' scores."""
    return select(functools.partial(engine.histogram, request), share, guess)


def median(engine: Engine, request: Request, guess: float, doubt: float) -> float:
    """`guess` is expected to be within a factor of 1 + `doubt`."""
    lower, upper = order_statistics(engine, request, 0.5, bracket(guess / (1 + doubt), guess * (1 + doubt)))
    return (lower + upper) / 2
