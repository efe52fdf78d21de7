"""What the engine may ask of a backend, and what a model may ask of one of its devices."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from gpuirls.arrays import Array
from gpuirls.backends.basis import Basis
from gpuirls.backends.batch import BatchRequest
from gpuirls.backends.levels import Levels, Runner
from gpuirls.backends.request import Request, Sums
from gpuirls.backends.roots import InverseRoot
from gpuirls.design.block import Block, Part
from gpuirls.design.store import Store
from gpuirls.ranks import Merge, Message, Skipping
from gpuirls_kernels.arguments import Runs
from gpuirls_kernels.histogram import Binning
from gpuirls_kernels.rows import OwnSums

T = TypeVar("T")


class Device(Runner, Protocol):
    """One CPU or GPU, for work on the blocks that it holds."""

    basis: Basis
    threads: int  # of the host, that may work on it at once
    scratch_bytes: int  # the size of a dense temporary that suits it
    longest_run: int | None  # the most rows that one team of a portable kernel should add up, if there is a limit

    def place(self, block: Block) -> Block:
        """A host block, on this device."""

    def levels(self, store: Store | None, bounds: np.ndarray, shared: np.ndarray) -> Levels:
        """For one block of a panel."""

    def with_basis(self, basis: Basis) -> "Device":
        """The same device, for blocks with other columns."""

    def sums(self, block: Block, request: Request[OwnSums]) -> Sums[OwnSums]:
        """A sweep of one block."""

    def terms(self, block: Block, request: Request[Any]) -> tuple[Array, Array]:
        """Each row's score and curvature, from a `Row`."""

    def terms_and_sums(self, block: Block, request: Request[OwnSums]) -> tuple[Array, Array, Sums[OwnSums]]:
        """Also the sums of their scalars, with a score of zero."""

    def values(self, block: Block, request: Request[Any]) -> Array:
        """Each row's value, from a `RowValue`."""

    def squared_lengths(self, block: Block, root: np.ndarray) -> Array:
        """|x' root|^2 for each row x."""

    def sweep_runs(self, block: Block, request: BatchRequest, runs: Runs) -> np.ndarray:
        """On the host, a line for each run: the scalars, score and packed Gram of its rows, under its member's fit."""


# Each row's score and curvature, from a model's context, a device and a block. It must be fit to send between ranks.
TermsFunction: TypeAlias = Callable[[Any, Device, Block], tuple[Array, Array]]


class GramCosts(NamedTuple):
    """Roughly what a Gram adds to a sweep, in units of a sweep for the score alone."""

    rough: float
    exact: float
    favour_newton: bool = False  # three sweeps with a Gram are quicker than the four or five without that they spare


class Backend(Protocol):
    """All of one rank's devices, and the rows that they hold."""

    name: str
    spans_ranks: bool  # whether `sweep` has already merged over all ranks

    def expect(self, requests: Sequence[Request[Any]]) -> None:
        """A hint that sweeps like these, of `Row`s, will follow. It may begin to compile them."""

    def sweep(self, request: Request[Any]) -> np.ndarray:
        """The packed sums."""

    def histogram(self, request: Request[Any], binning: Binning, fresh: bool) -> np.ndarray:
        """Of the rows' values. Unless `fresh`, they are those of the last call, and may have been kept."""

    def each(self, work: Callable[[Device, Block], Message], combine: Merge, divide: bool = True) -> Message:
        """The results of `work` on every block, combined in row order, or None if there are no rows.

        `divide` lets several threads share a block.
        """

    def alone(self, work: Callable[[Device], T]) -> T:
        """Runs `work` on one device, with no rows."""

    def memories(self) -> list[int | None]:
        """The bytes that each GPU may use, or None for each of the CPU's threads. These are the backend's places."""

    def side_by_side(self, work: Callable[[int, Device], T], places: Sequence[int]) -> list[T]:
        """Runs `work(place, device)` in all of these places at once, for rows that the caller looks after."""

    def on(self, parts: Sequence[Part], basis: Basis | None = None) -> "Backend":
        """The same devices with other rows and, given their `basis`, other columns."""

    def inverse_root(self, gram: np.ndarray) -> InverseRoot | None:
        """The inverse of the upper Cholesky factor, or None if there is none."""

    def congruence(self, outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
        """outer' inner outer"""

    def costs(self, predictors: int = 1) -> GramCosts:
        """From the shape alone, and not from a clock, so that a repeated fit takes the same path."""


def combined(combine: Merge, results: Iterable[Message]) -> Message:
    return functools.reduce(Skipping(combine), results, None)
