"""A seeded random number for each row, which does not depend on how the rows are split over threads, GPUs or ranks.

A row's number is a hash of the seed and of the row's place among all ranks' rows, so no generator's state is passed on.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpuirls.design.block import Block, Part
from gpuirls.design.local_rows import LocalRows
from gpuirls.ranks import Comm

# SplitMix64's constants: the step of its counter, and the shift and multiplier of each round that mixes the bits.
_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio
_MIXING_ROUNDS = ((np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)), (np.uint64(27), np.uint64(0x94D049BB133111EB)))
_LAST_SHIFT = np.uint64(31)

_FLOAT_BITS = 53  # that a float64 holds exactly


def scramble(keys: np.ndarray, salt: int) -> np.ndarray:
    """The SplitMix64 hash of each uint64 key plus the salt."""
    bits = (keys + np.uint64(salt % 2**64) + np.uint64(1)) * _GOLDEN_GAMMA
    for shift, multiplier in _MIXING_ROUNDS:
        bits = (bits ^ (bits >> shift)) * multiplier
    return bits ^ (bits >> _LAST_SHIFT)


def _as_uniform(hashes: np.ndarray) -> np.ndarray:
    """Each hash's leading bits, as a number in [0, 1)."""
    return (hashes >> np.uint64(64 - _FLOAT_BITS)) * 2.0**-_FLOAT_BITS


@dataclass(frozen=True)
class _PartWithDraws:
    """Makes its draws each time that it is loaded, so that a part on disk takes no memory meanwhile."""

    part: Part
    first_row: int  # among all ranks' rows
    salt: int

    @property
    def rows(self) -> int:
        return self.part.rows

    @property
    def nbytes(self) -> int:
        return self.part.nbytes + self.rows * np.dtype(float).itemsize

    def load(self) -> Block:
        places = np.arange(self.first_row, self.first_row + self.rows, dtype=np.uint64)
        return replace(self.part.load(), extra=_as_uniform(scramble(places, self.salt)))


def with_uniform_draws(seed: int, data: LocalRows, comm: Comm) -> LocalRows:
    """Each row's `extra` becomes a uniform number."""
    # The seed is hashed first, or seed + 1 would give the same numbers, moved by one row.
    salt = int(scramble(np.zeros(1, np.uint64), seed)[0])
    first_row = sum(comm.gather(data.rows, "the number of rows")[: comm.rank])
    parts: list[Part] = []
    for part in data.parts:
        with_draws = _PartWithDraws(part, first_row, salt)
        parts.append(with_draws.load() if isinstance(part, Block) else with_draws)
        first_row += part.rows
    return replace(data, parts=parts)
