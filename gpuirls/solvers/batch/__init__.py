"""Many separate fits of one row function, which take their steps side by side, in one sweep for all.

A batch solves only the members that give no trouble. It leaves any other unsettled, for the solver of a lone fit, which
has the means to say what is wrong with it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from gpuirls.backends.batch import BatchRequest, BatchSums, Members, take_parameters
from gpuirls.backends.request import Gram
from gpuirls.engine.batch import sweep_batch
from gpuirls.engine.engine import Engine
from gpuirls_kernels.code import Code
from gpuirls_kernels.rows import AnyRow

_MOST_CELLS = 2**21  # in the Grams of one batch, of which the solver holds a few copies
_ALIKE = Members()


@dataclass(frozen=True)
class Batch:
    engine: Engine
    row: Code[AnyRow]
    parameters: tuple[Any, ...]  # of the type that the row function declares. Each may have a value for each member.
    members: Members = _ALIKE
    offset: bool = True

    def sums(self, beta: np.ndarray, gram: Gram = Gram.NONE) -> BatchSums:
        """`beta` has a line for each member."""
        request = BatchRequest(self.row, beta, self.parameters, gram, offset=self.offset, members=self.members)
        return sweep_batch(self.engine, request)

    def take(self, which: np.ndarray) -> "Batch":
        return replace(self, parameters=take_parameters(self.parameters, which), members=self.members.take(which))


class Sweeps(Protocol):
    """What a descent asks of a batch."""

    @property
    def engine(self) -> Engine: ...
    def sums(self, beta: np.ndarray, gram: Gram = Gram.NONE) -> BatchSums: ...
    def take(self, which: np.ndarray) -> "Sweeps": ...


def batches(engine: Engine, count: int, what: str) -> Iterator[np.ndarray]:
    """The members' numbers, as many at a time as memory allows. `what` they are shows in the progress bar."""
    size = max(1, _MOST_CELLS // engine.basis.size**2)
    for first in range(0, count, size):
        engine.log(f"{first:,} of {count:,} {what}")
        yield np.arange(first, min(first + size, count))
