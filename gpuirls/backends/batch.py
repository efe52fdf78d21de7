"""A sweep for a batch: K separate fits of one row function, each with its own coefficients and its own sums."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from gpuirls.arrays import Array
from gpuirls.backends.basis import Basis
from gpuirls.backends.request import Packed, Request
from gpuirls.design.block import Block
from gpuirls_kernels import arguments
from gpuirls_kernels.arguments import MOST_PARAMETERS
from gpuirls_kernels.rows import Row
from gpuirls_kernels.rows.tally import COUNT, FIRST_OWN, LOSS, PROBE, SCALARS, SQUARES, field_count


class Members(NamedTuple):
    """What sets a batch's fits apart. At most one of the arrays is given, and it has a number for each fit."""

    responses: np.ndarray | None = None  # its column of the blocks' `responses`
    salts: np.ndarray | None = None  # of its bootstrap weights, which the blocks' `units` draw
    groups: np.ndarray | None = None  # the code of its rows, in the blocks' `key`
    have_gaps: bool = True  # the responses may
    by_cluster: bool = False  # the units are clusters
    key: str = ""

    def take(self, which: slice | np.ndarray) -> "Members":
        return Members._make(each[which] if isinstance(each, np.ndarray) else each for each in self)


def of_members(lines: np.ndarray, which: np.ndarray) -> np.ndarray:
    """By their rising numbers. It copies nothing if those are all."""
    return lines if len(which) == len(lines) else lines.take(which, axis=0)


def take_parameters(parameters: Any, which: slice | np.ndarray) -> Any:
    """Of a row function's named tuple, in which each is one number for all members, or an array."""
    return parameters._make(each[which] if np.ndim(each) else each for each in parameters)


@dataclass(frozen=True)
class BatchSums:
    """As `Sums`, with a first axis for the members."""

    scalars: np.ndarray
    score: np.ndarray
    gram: np.ndarray  # of no size, unless it was asked for

    @property
    def count(self) -> np.ndarray:
        return self.scalars[:, COUNT]

    @property
    def loss(self) -> np.ndarray:
        return self.scalars[:, LOSS]

    @property
    def squares(self) -> np.ndarray:
        return self.scalars[:, SQUARES]

    @property
    def own(self) -> np.ndarray:
        """A line for each of the row function's own sums."""
        return self.scalars[:, FIRST_OWN:].T

    @property
    def valid(self) -> np.ndarray:
        """Which members are in the model's domain, and have met no bad value."""
        total = self.loss + self.score.sum(axis=1) + np.einsum("kjj->k", self.gram)
        return np.isfinite(total) & (self.scalars[:, PROBE] == 0)

    def __getitem__(self, which: np.ndarray) -> "BatchSums":
        return BatchSums(*(of_members(lines, which) for lines in (self.scalars, self.score, self.gram)))

    def __setitem__(self, which: np.ndarray, other: "BatchSums") -> None:
        self.scalars[which], self.score[which], self.gram[which] = other.scalars, other.score, other.gram


@dataclass(frozen=True)
class BatchRequest(Request[Any]):
    """Its `row` is a `Row`, `beta` has a line for each member, and a parameter may have a value for each."""

    members: Members = Members()

    @property
    def entries(self) -> int:
        return self.predictors if self.gram else 0

    @property
    def scalar_count(self) -> int:
        return self.predictors * SCALARS

    @property
    def scalars_in_use(self) -> int:
        """Of one member."""
        row = self.row.build()
        assert isinstance(row, Row)
        return FIRST_OWN + field_count(row.sums)

    @property
    def member_length(self) -> int:
        """Of one member's scalars, score and packed Gram."""
        return self.packed_length // self.predictors

    @property
    def parameter_table(self) -> np.ndarray:
        """As kernels take it."""
        table = np.zeros((self.predictors, MOST_PARAMETERS))
        for place, values in enumerate(self.parameters):
            table[:, place] = values
        return table

    def take(self, which: slice | np.ndarray) -> Self:
        """For some of the members."""
        parameters = take_parameters(self.parameters, which)
        return replace(self, beta=self.beta[which], parameters=parameters, members=self.members.take(which))

    def members_for(self, block: Block, put: Callable[[np.ndarray], Array]) -> arguments.Members:
        """As kernels take them. `put` gives an array to the block's device."""
        own = self.members
        responses = None if own.responses is None else block.responses
        return arguments.Members(
            parameters=put(self.parameter_table),
            responses=responses,
            responses_in_a_row=0 if responses is None else responses.shape[1],
            columns=None if own.responses is None else put(own.responses),
            have_gaps=int(own.have_gaps),
            salts=None if own.salts is None else put(own.salts),
            units=block.units,
            draws_whole=int(own.by_cluster),
        )

    def split_lines(self, lines: np.ndarray) -> Packed:
        """From a line of `member_length` for each member."""
        return Packed(*np.split(lines, [SCALARS, SCALARS + self.beta.shape[1]], axis=1))

    def sums(self, packed: Packed, basis: Basis) -> BatchSums:
        """With the columns in the order of their names."""
        members, layout = self.predictors, basis.layout
        gram = packed.grams.take(layout.gram_order, -1) if self.gram else np.empty((members, 0, 0))
        scalars = packed.scalars.reshape(members, SCALARS)[:, : self.scalars_in_use]
        return BatchSums(scalars, packed.scores.take(layout.order, -1), gram)
