"""A seeded random number for each row, which does not depend on how the rows are split over threads, GPUs or ranks."""

from dataclasses import dataclass, replace

import numpy as np

from gpuirls.design.block import Block, Part
from gpuirls.design.local_rows import LocalRows
from gpuirls.ranks import Comm


def scramble(keys: np.ndarray, salt: int) -> np.ndarray:
    """The SplitMix64 hash."""
    keys = (keys + np.uint64(salt % 2**64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, gain in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(gain)
    return keys ^ (keys >> np.uint64(31))


@dataclass(frozen=True)
class _Drawn:
    part: Part
    first: int
    salt: int

    @property
    def rows(self) -> int:
        return self.part.rows

    @property
    def nbytes(self) -> int:
        return self.part.nbytes + 8 * self.rows

    def load(self) -> Block:
        keys = scramble(np.arange(self.first, self.first + self.rows, dtype=np.uint64), self.salt)
        return replace(self.part.load(), extra=(keys >> np.uint64(11)) * 2.0**-53)


def with_uniform_draws(seed: int, data: LocalRows, comm: Comm) -> LocalRows:
    """Each row's `extra` becomes a uniform number."""
    first, parts = sum(comm.gather(data.rows, "the number of rows")[: comm.rank]), []
    for part in data.parts:
        drawn = _Drawn(part, first, int(scramble(np.zeros(1, np.uint64), seed)[0]))
        parts.append(drawn.load() if isinstance(part, Block) else drawn)
        first += part.rows
    return replace(data, parts=parts)
