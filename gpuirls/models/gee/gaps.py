"""The times between neighbouring rows, summed up so that sum(a^gap) can be found for any a without them.

Irregular times give as many distinct gaps as rows. So each gap g is rounded to a few bits, c, and only the moments of
the offsets d = g / c - 1 are kept for each c:

    sum a^g = sum over c of  a^c sum over k of  (c log a)^k / k!  sum d^k

For 0 < a < 1, the terms from the K-th on add at most (|d| / (1 - |d|))^K to each power, whatever a and c are.
"""

import math
from dataclasses import dataclass, field

import numpy as np

_BITS = 6  # of a rounded gap, so |d| <= 2^-6, and whole gaps up to 64 have no offset
_TERMS = 10  # which leave an error of 1e-18
_FACTORIALS = np.array([math.factorial(k) for k in range(_TERMS)], float)


@dataclass(frozen=True)
class _Moments:
    centres: np.ndarray = field(default_factory=lambda: np.zeros(0))  # each distinct c
    sums: np.ndarray = field(default_factory=lambda: np.zeros((_TERMS, 0)))  # of d^k, for each k and c

    @classmethod
    def of(cls, gaps: np.ndarray, counts: np.ndarray) -> "_Moments":
        fraction, exponent = np.frexp(gaps)
        centres = np.ldexp(np.round(fraction * 2**_BITS), exponent - _BITS)
        powers = np.vander((gaps - centres) / centres, _TERMS, increasing=True).T
        return cls._merged(centres, counts * powers)

    @classmethod
    def _merged(cls, centres: np.ndarray, sums: np.ndarray) -> "_Moments":
        distinct, places = np.unique(centres, return_inverse=True)
        return cls(distinct, np.array([np.bincount(places, line, len(distinct)) for line in sums]))

    def __add__(self, other: "_Moments") -> "_Moments":
        return self._merged(np.append(self.centres, other.centres), np.hstack([self.sums, other.sums]))

    def sum_of_powers(self, base: float) -> float:
        powers = base**self.centres
        counted = powers > 0  # where a power underflows, its series might overflow
        if not counted.any():
            return 0.0
        terms = np.vander(self.centres[counted] * math.log(base), _TERMS, increasing=True) / _FACTORIALS
        return float(powers[counted] @ (terms * self.sums.T[counted]).sum(axis=1))


@dataclass(frozen=True)
class Gaps:
    """The odd ones are kept apart, since a negative number's odd powers are negative."""

    odd: _Moments = field(default_factory=_Moments)
    others: _Moments = field(default_factory=_Moments)
    are_whole: bool = True

    @classmethod
    def of(cls, gaps: np.ndarray) -> "Gaps":
        """They must be positive."""
        distinct, counts = np.unique(gaps, return_counts=True)
        is_odd = distinct % 2 == 1
        odd, others = (_Moments.of(distinct[own], counts[own]) for own in (is_odd, ~is_odd))
        return cls(odd, others, are_whole=bool((distinct % 1 == 0).all()))

    def __add__(self, other: "Gaps") -> "Gaps":
        return Gaps(self.odd + other.odd, self.others + other.others, self.are_whole and other.are_whole)

    @property
    def are_odd(self) -> bool:
        return not len(self.others.centres)

    def sum_of_powers(self, base: float) -> float:
        """sum(base^gap), for a base between -1 and 1. It may be negative only if the gaps are whole."""
        return self.others.sum_of_powers(abs(base)) + math.copysign(1, base) * self.odd.sum_of_powers(abs(base))
