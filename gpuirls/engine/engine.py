"""The solver's handle on all the rows.

As in Chen's algorithm, the last rank solves. It broadcasts each task, every rank runs it on its own rows, and the
results merge up the tree. One rank takes every decision, so ranks with different hardware cannot fall out of step.
"""

import copy
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuirls.backends.basis import Basis
from gpuirls.backends.histogram import merge_histograms
from gpuirls.backends.protocol import Backend, Device
from gpuirls.backends.request import Request, Sums, prior_weights
from gpuirls.design.block import Block, Part
from gpuirls.design.checks import Rule, enforce, enforce_finite
from gpuirls.design.dependence import Dependence
from gpuirls.design.local_rows import LocalRows
from gpuirls.design.observations import ObservedSums
from gpuirls.engine.piece import Piece
from gpuirls.options import Options
from gpuirls.ranks import Comm, Merge, Message, Skipping, add, attempt, unwrap
from gpuirls_kernels.histogram import Binning
from gpuirls_kernels.rows import OwnSums

T = TypeVar("T")

# A set of rows is known by a number: n stands for every n-th row.
ALL_ROWS = 1
DRAWN_ROWS = 0  # a sample that a model drew
SOME_COLUMNS = -1  # all the rows, of a working set of columns

_LARGE_CELLS = 500_000


class Stage(NamedTuple):
    name: str
    objective: float | None
    seconds: float


@dataclass
class Local:
    """What one rank holds. A task is a module-level function of this."""

    comm: Comm
    data: LocalRows
    backend: Backend  # of all the rows
    context: Any = None  # what cannot be sent between ranks, such as a user's function
    rules: list[Rule] = field(default_factory=list)
    samples: dict[int, Backend] = field(default_factory=dict)
    pieces: dict[int, list[Piece]] = field(default_factory=dict)  # of a panel, by the place of each device that has any

    def backend_of(self, row_set: int) -> Backend:
        return self.backend if row_set == ALL_ROWS else self.samples[row_set]


@dataclass
class Record:
    """What happened during a fit."""

    observers: list[Callable[[Stage, np.ndarray | None], None]] = field(default_factory=list)
    history: list[Stage] = field(default_factory=list)
    warnings: list[Warning] = field(default_factory=list)
    clock: float = field(default_factory=time.perf_counter)
    dependence: Dependence | None = None  # among the columns, if some are aliased
    finite: bool = False  # X and the vectors are known to hold no bad value
    observed: ObservedSums | None = None  # if a model's opening sweep has found them


class _Order(NamedTuple):
    """What the leader tells every rank to do."""

    task: Callable[..., Message]
    args: tuple[Any, ...]
    combine: Merge | None  # None: the result is a sweep's packed sums, and `args` opens with its request

    def run(self, local: Local) -> Message:
        """Steps 1 and 2 of the paper: compute on this rank's rows, and aggregate."""
        with np.errstate(all="ignore"):  # a trial step may overflow, and the solver checks for that
            value = attempt(self.task, local, *self.args)
        if self.combine is None:
            return local.comm.sum(value, self.args[0].packed_length, "the sums")
        return local.comm.merge(value, self.combine, "the sums")


class _Finished(NamedTuple):
    outcome: Message


class Engine:
    def __init__(self, local: Local, basis: Basis, options: Options, rows: int, memory: int, record: Record) -> None:
        self._local = local
        self.basis, self.options, self.record = basis, options, record
        self.rows = rows  # over all ranks
        self.memory = memory  # this rank's, in bytes
        self.backend = local.backend
        self.labels = local.data.labels  # how to name each vector that was given, such as "y" or "offset"
        self.classes = local.data.classes or []
        self.data = local.data  # its description is the same on every rank, and its parts are this one's
        self.row_set = ALL_ROWS
        self.resume: np.ndarray | None = None  # a checkpoint's coefficients

    def is_large(self, predictors: int = 1) -> bool:
        """A smaller problem is over before a way of saving sweeps could pay."""
        return self.rows * self.basis.size * predictors >= _LARGE_CELLS

    def lead(self, solve: Callable[["Engine"], T]) -> T:
        """Runs `solve` on the last rank while the others serve it. All return its result, or raise its error."""
        comm = self._local.comm
        if comm.leads:
            outcome = attempt(solve, self)
            if not comm.broken:
                comm.broadcast(_Finished(outcome), "the fit")
            return unwrap(outcome)
        while isinstance(order := comm.broadcast(None, "the next step"), _Order):
            order.run(self._local)
        return unwrap(order.outcome)

    def call(self, task: Callable[..., Message], *args: object, combine: Merge | None = add) -> Message:
        """Combines `task(local, *args)` over the ranks."""
        order = _Order(task, args, combine)
        self._local.comm.broadcast(order, "the next step")
        return unwrap(order.run(self._local))

    def each(self, work: Callable[..., Message], *args: object, combine: Merge = add, divide: bool = True) -> Message:
        """Combines `work(context, device, block, *args)` over every block of every rank."""
        return self.call(_each, self.row_set, work, args, combine, divide, combine=Skipping(combine))

    def each_without_columns(self, work: Callable[..., Message], *args: object) -> Message:
        """`each`, on undivided blocks, for work that does not read X. That spares an engine that must compute X."""
        return self.each(work, *args, divide=False)

    def sweep(self, request: Request[OwnSums]) -> Sums[OwnSums]:
        """Checking the data costs no pass of its own: the rows are searched only when a sweep has met something."""
        sums = request.unpack(self.packed_sums(request), self.basis)
        if sums.probe != 0:
            self.check_finite()
        elif request.columns and request.offset and self.row_set == ALL_ROWS:
            self.record.finite = True
        return sums

    def expect(self, requests: Sequence[Request[Any]]) -> None:
        """See `Backend.expect`. Some MPI libraries forbid a rank to start a process."""
        if self._local.comm.size == 1:
            self.backend.expect(requests)

    def packed_sums(self, request: Request[Any]) -> np.ndarray:
        if self.backend.spans_ranks:
            return self.call(_sweep_already_merged, request, self.row_set)
        return self.call(_sweep, request, self.row_set, combine=None)

    def count_observations(self, columns: bool = True) -> float:
        """Rows of weight zero do not count, and frequencies do. It takes a sweep, which checks the `columns` too."""
        request = prior_weights(self.basis.size if columns else 1)
        return self.sweep(replace(request, columns=columns, offset=True)).count

    def histogram(self, request: Request[Any], binning: Binning, fresh: bool) -> np.ndarray:
        return self.call(_histogram, self.row_set, request, binning, fresh, combine=merge_histograms)

    def check_finite(self) -> None:
        if not self.record.finite:
            self.call(_check_finite)
            self.record.finite = True

    def check_rules(self) -> None:
        self.call(_check_rules)

    def sample(self, step: int) -> "Engine":
        """Every `step`-th row, which reaches all of a sorted file."""
        if step not in self._local.samples:
            self.call(_take_sample, step)
        return self.view(step, self.rows // step)

    def on_columns(self, kept: np.ndarray) -> "Engine":
        """For a copy of the columns in a mask. It ends the use of the last such engine."""
        self.call(_take_columns, self.basis, kept)
        narrower = self.view(SOME_COLUMNS, self.rows)
        narrower.basis, narrower.backend = self.basis.with_columns(kept), self._local.samples[SOME_COLUMNS]
        return narrower

    def view(self, row_set: int, rows: int) -> "Engine":
        smaller = copy.copy(self)
        smaller.row_set, smaller.rows = row_set, rows
        return smaller

    def log(self, name: str, objective: float | None = None, beta: np.ndarray | None = None) -> None:
        """Ends a stage. `beta` is a point from which the fit could resume, which a sample's is not."""
        now = time.perf_counter()
        stage = Stage(name, objective, now - self.record.clock)
        self.record.history.append(stage)
        self.record.clock = now
        for observe in self.record.observers:
            observe(stage, beta if self.row_set == ALL_ROWS else None)

    def warn(self, warning: Warning) -> None:
        self.record.warnings.append(warning)


# The engine's own tasks.


def _sweep(local: Local, request: Request[Any], row_set: int) -> np.ndarray:
    return local.backend_of(row_set).sweep(request)


def _sweep_already_merged(local: Local, request: Request[Any], row_set: int) -> np.ndarray | None:
    packed = _sweep(local, request, row_set)
    return packed if local.comm.leads else None


def _histogram(local: Local, row_set: int, request: Request[Any], binning: Binning, fresh: bool) -> np.ndarray:
    return local.backend_of(row_set).histogram(request, binning, fresh)


def _each(
    local: Local, row_set: int, work: Callable[..., Message], args: tuple[object, ...], combine: Merge, divide: bool
) -> Message:
    def on_block(device: Device, block: Block) -> Message:
        return work(local.context, device, block, *args)

    return local.backend_of(row_set).each(on_block, combine, divide)


def _take_sample(local: Local, step: int) -> None:
    def sample(part: Part) -> Block:
        """A view, unless its cells would each cost a cache line, or would keep a part from disk in memory."""
        block = part.load().take(slice(step // 2, None, step))
        scattered = isinstance(block.x, np.ndarray) and block.x.strides[1] != block.x.itemsize
        return block.convert(lambda array: array.copy()) if scattered or not isinstance(part, Block) else block

    local.samples[step] = local.backend.on([block for block in map(sample, local.data.parts) if block.rows])


def _take_columns(local: Local, basis: Basis, kept: np.ndarray) -> None:
    local.samples.pop(SOME_COLUMNS, None)
    blocks = (block.with_columns(basis.layout, kept) for block in local.data.blocks())
    on_gpu = any(isinstance(part, Block) and part.is_partly_on_gpu for part in local.data.parts)
    parts = list(blocks) if on_gpu else copy.copy(local.data.store).keep(blocks)
    local.samples[SOME_COLUMNS] = local.backend.on(parts, basis.with_columns(kept))


def _check_finite(local: Local) -> None:
    enforce_finite(local.data)


def _check_rules(local: Local) -> None:
    enforce(local.data, local.rules)
