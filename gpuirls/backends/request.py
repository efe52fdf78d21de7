"""What a solver asks of one sweep over the rows, and the sums that it gets back."""

import enum
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple

import numpy as np

from gpuirls.arrays import Array
from gpuirls.backends.basis import INTERCEPT_ONLY, Basis
from gpuirls_kernels.arguments import MOST_PARAMETERS, triangle
from gpuirls_kernels.code import Code
from gpuirls_kernels.rows import JointRow, Nothing, OwnSums, Row, RowValue, generic
from gpuirls_kernels.rows.tally import FIRST_OWN, SCALARS, field_count

_NO_PARAMETERS = Nothing()
_NO_SCORE = np.zeros(0)
_PADDING = (0.0,) * MOST_PARAMETERS


class Gram(enum.IntEnum):
    NONE = 0
    ROUGH = 1  # it only steers the next step, so float32 will do where that is faster
    EXACT = 2


@dataclass(frozen=True)
class Sums(Generic[OwnSums]):
    """Over the rows, each counted as often as it is repeated. `rows.Terms` defines what a row gives.

    With K predictors, `score` has K lines, and `gram` is a stack with a matrix for each entry of the rows' curvature.
    """

    count: float  # of observations
    loss: float
    squares: float
    own: OwnSums  # the row function's
    score: np.ndarray
    gram: np.ndarray | None = None
    probe: float = 0.0  # anything but zero means that a weight, a response or a predictor was bad

    @property
    def known_gram(self) -> np.ndarray:
        """The Gram of a sweep that asked for one."""
        assert self.gram is not None
        return self.gram

    def __add__(self, other: "Sums[OwnSums]") -> "Sums[OwnSums]":
        return Sums(
            count=self.count + other.count,
            loss=self.loss + other.loss,
            squares=self.squares + other.squares,
            own=type(self.own)(*np.add(self.own, other.own).tolist()),
            score=self.score + other.score,
            gram=None if self.gram is None else self.gram + other.gram,
            probe=self.probe + other.probe,
        )


class Packed(NamedTuple):
    """The parts of the one vector in which sums travel between threads, GPUs and ranks. Columns are in kernel order."""

    scalars: Array
    scores: Array  # a line for each predictor
    grams: Array  # a line for each entry of the curvature: a lower triangle, row by row


@dataclass(frozen=True)
class Request(Generic[OwnSums]):
    """A row function, at these coefficients."""

    row: Code[Row[Any, OwnSums] | JointRow[Any, OwnSums] | RowValue[Any]]
    beta: np.ndarray  # in the solver's basis. For a `JointRow`, it has a line for each predictor.
    parameters: tuple[float, ...] = _NO_PARAMETERS  # of the type that the row function declares
    gram: Gram = Gram.NONE
    columns: bool = True  # False: the design is an intercept alone, and X is not read
    offset: bool = True
    repeated: bool = False  # the row function will run many times, so a kernel of its own pays

    @property
    def joint(self) -> bool:
        return self.beta.ndim == 2

    @property
    def predictors(self) -> int:
        return len(self.beta) if self.joint else 1

    @property
    def entries(self) -> int:
        """The number of Grams."""
        return triangle(self.predictors, 0) if self.gram else 0

    @property
    def scalar_count(self) -> int:
        return SCALARS

    @property
    def parameter_values(self) -> tuple[float, ...]:
        """As kernels take them."""
        assert type(self.parameters) is self.row.build().parameters, f"{self.row} does not take {self.parameters}"
        return (*map(float, self.parameters), *_PADDING)[:MOST_PARAMETERS]

    def basis(self, full: Basis) -> Basis:
        return full if self.columns else INTERCEPT_ONLY

    @property
    def packed_length(self) -> int:
        return self.scalar_count + self.beta.size + self.entries * triangle(self.beta.shape[-1], 0)

    def split(self, packed: Array) -> Packed:
        size, scalars = self.beta.shape[-1], self.scalar_count
        grams_start = scalars + self.beta.size
        scores = packed[scalars:grams_start].reshape(self.predictors, size)
        return Packed(packed[:scalars], scores, packed[grams_start:].reshape(self.entries, triangle(size, 0)))

    def scalar_sums(
        self, packed: np.ndarray, score: np.ndarray = _NO_SCORE, gram: np.ndarray | None = None
    ) -> Sums[OwnSums]:
        """From the scalars with which `packed` opens."""
        row = self.row.build()
        assert not isinstance(row, RowValue)
        count, probe, loss, squares, *own = packed[: FIRST_OWN + field_count(row.sums)].tolist()
        return Sums(count, loss, squares, row.sums(*own), score, gram, probe)

    def unpack(self, packed: np.ndarray, full: Basis) -> Sums[OwnSums]:
        """With the columns in the order of their names."""
        layout = self.basis(full).layout
        if self.joint:
            _, scores, triangles = self.split(packed)
        else:
            scores, triangles = packed[SCALARS:], packed[SCALARS + self.beta.size :]
        score, gram = scores.take(layout.order, -1), triangles.take(layout.gram_order, -1) if self.gram else None
        return self.scalar_sums(packed, score, gram)


def prior_weights(size: int, gram: Gram = Gram.NONE, response: float = 0.0) -> Request[Nothing]:
    """The rows under their prior weights alone. The Gram is X'WX, and the score is `response` times X'w."""
    return Request(generic.constant_response(), np.zeros(size), generic.Target(response), gram, offset=False)
