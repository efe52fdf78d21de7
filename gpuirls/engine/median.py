"""An exact median of values that never leave their ranks: merge a histogram, narrow the bracket, repeat."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuirls.backends.request import Request
from gpuirls.engine.engine import Engine
from gpuirls_kernels.histogram import BINS, Binning

_INNER_BINS = BINS - 2


class Bracket(NamedTuple):
    """Of keys, which are the bits of values that are not negative."""

    low: int
    high: int

    @classmethod
    def of(cls, low: float, high: float) -> "Bracket":
        return cls(*np.array([low, high]).view(np.int64).tolist())

    @property
    def binning(self) -> Binning:
        return Binning(self.low, width_bits=((self.high - self.low) // _INNER_BINS).bit_length())


def select(histogram: Callable[[Binning, bool], np.ndarray], share: float, guess: Bracket) -> tuple[float, float]:
    """The two values either side of the `share` quantile. `guess` only saves passes.

    `histogram(binning, fresh)` is told which pass is the first, so that it can keep the values for the others.
    """
    bracket, fresh = guess, True
    while True:
        counts, smallest, largest = histogram(bracket.binning, fresh)
        running = np.cumsum(counts)
        place = share * (running[-1] - 1)
        first, second = np.searchsorted(running, [math.floor(place), math.ceil(place)], side="right")
        if first != second or smallest[first] == largest[first]:
            lower, upper = np.array([largest[first], smallest[second]]).view(float).tolist()
            return lower, upper
        bracket, fresh = Bracket(int(smallest[first]), int(largest[first])), False


def order_statistics(engine: Engine, request: Request[Any], share: float, guess: Bracket) -> tuple[float, float]:
    """`select`, among the rows' values."""
    return select(functools.partial(engine.histogram, request), share, guess)


def median(engine: Engine, request: Request[Any], guess: float, doubt: float) -> float:
    """`guess` is expected to be within a factor of 1 + `doubt`."""
    lower, upper = order_statistics(engine, request, 0.5, Bracket.of(guess / (1 + doubt), guess * (1 + doubt)))
    return (lower + upper) / 2
