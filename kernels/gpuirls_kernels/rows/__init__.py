"""The mathematics of one row, as scalar functions that compile for the CPU and for CUDA.

There are three kinds of function, and each names its own parameters and sums with a named tuple of floats:

- A `Row` turns one linear predictor, eta, into `Terms`. A sweep adds them up.
- A `JointRow` does the same for K predictors at once.
- A `RowValue` gives one number for each row, such as a residual. Nothing is added up.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from gpuirls_kernels.arguments import Strided

Parameters = TypeVar("Parameters", bound=tuple[float, ...])
OwnSums = TypeVar("OwnSums", bound=tuple[float, ...])


class Nothing(NamedTuple):
    """The parameters, or the sums, of a function that has none."""


class Observation(NamedTuple):
    y: float
    weight: float  # the prior weight. A sweep applies frequencies itself.
    extra: float  # a model's second value for the row: an event, an upper bound or a uniform draw


class Terms(NamedTuple, Generic[OwnSums]):
    score: float  # -d loss / d eta. A sweep gives X'score.
    curvature: float  # d2 loss / d eta2, or an estimate of it, and never negative. A sweep gives X'diag(curvature)X.
    loss: float  # infinite outside the model's domain
    squares: float  # the squared residual in the curvature's units, as in Pearson's statistic
    sums: OwnSums  # whatever else the model wants added up


def only_curvature(curvature: float) -> Terms[Nothing]:
    return Terms(0.0, curvature, 0.0, 0.0, Nothing())


def only_sums(sums: OwnSums) -> Terms[OwnSums]:
    return Terms(0.0, 0.0, 0.0, 0.0, sums)


@dataclass(frozen=True)
class Row(Generic[Parameters, OwnSums]):
    terms: Callable[[float, Observation, Parameters], Terms[OwnSums]]
    parameters: type[Parameters]
    sums: type[OwnSums]
    y_is_bound: bool = False  # of a censored value, so an infinite y is no fault in the data


@dataclass(frozen=True)
class RowValue(Generic[Parameters]):
    value: Callable[[float, Observation, Parameters], float]
    parameters: type[Parameters]


class Predictors(NamedTuple):
    """One row's K predictors, and where its derivatives go. Use `read` and `write` on the vectors."""

    size: int  # K
    eta: Strided
    offset: float  # not yet in `eta`: the function adds it to those predictors that it belongs to
    score: Strided
    wants_curvature: bool
    curvature: Strided  # entry (a, b), with b <= a, is at `triangle(a, b)`. Off the diagonal it may be negative.
    scratch: Strided  # K numbers for the function's own use


class JointTerms(NamedTuple, Generic[OwnSums]):
    loss: float
    squares: float
    sums: OwnSums


@dataclass(frozen=True)
class JointRow(Generic[Parameters, OwnSums]):
    terms: Callable[[Predictors, Observation, Parameters], JointTerms[OwnSums]]
    parameters: type[Parameters]
    sums: type[OwnSums]


AnyRow = Row[Any, Any]
AnyJointRow = JointRow[Any, Any]
AnyRowValue = RowValue[Any]
