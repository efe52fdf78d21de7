"""Aliased columns, and the rows whose prediction they leave undetermined."""

from dataclasses import dataclass

import numpy as np

# A row is estimable if it keeps each dependence among the columns, within these shares of the columns' sizes.
_OF_CENTRED_SIZE = 1e-6  # above what rounding leaves in the dependence's coefficients
_OF_UNCENTRED_SIZE = 1e-9  # a hundred times the alias tolerance
_LEAST_TOLERANCE = 1e-100  # an unused column allows nothing but zero, yet its tolerance is a divisor
_LARGEST_MULTIPLIER = (
    2  # each dependence enters the mix times a random number from 1 to this, so that two cannot cancel
)


@dataclass(frozen=True)
class Dependence:
    """A random mix of the dependences among the columns, as coefficients that give every fitted row about zero.

    Each is scaled by its tolerance, so a row x is estimable if |x'mix| <= 2, with more room for a very large row.
    """

    mix: np.ndarray

    @classmethod
    def of(cls, null_vectors: np.ndarray, in_use: np.ndarray, shift: np.ndarray, scale: np.ndarray) -> "Dependence":
        """`null_vectors` has a column for each aliased one, in the solver's basis. Columns not `in_use` are all zero."""
        sizes = _OF_CENTRED_SIZE * in_use + _OF_UNCENTRED_SIZE * np.abs(shift * scale)
        tolerances = sizes @ np.abs(null_vectors) + _LEAST_TOLERANCE
        multipliers = np.random.default_rng(0).uniform(1, _LARGEST_MULTIPLIER, len(tolerances))
        mix = null_vectors @ (multipliers / tolerances) * scale
        mix[0] -= shift @ mix
        return cls(mix)

    def broken(self, mixed: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
        """A mask of the rows that are not estimable, from each one's x'mix and x'|mix|."""
        return np.abs(mixed) > _LARGEST_MULTIPLIER + _OF_UNCENTRED_SIZE * np.abs(magnitude)
