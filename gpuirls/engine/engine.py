"""The solver's handle on all the rows.

As in Chen's algorithm, the last rank solves. It broadcasts each task, every rank runs it on its own rows, and the
results merge up the tree. One rank takes every decision, so ranks with different hardware cannot fall out of step.
"""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuirls.backends.basis import Basis
from gpuirls.backends.protocol import Backend, Request, Sums, merge_histograms
from gpuirls.design.block import Block
from gpuirls.design.checks import Rule, enforce, enforce_finite
from gpuirls.design.dependence import Dependence
from gpuirls.design.local_rows import LocalRows
from gpuirls.options import Options
from gpuirls.ranks import Comm, Merge, Skipping, add, attempt, unwrap

T = TypeVar("T")
_LEAST_CELLS = 500_000


class Stage(NamedTuple):
    name: str
    objective: float | None
    seconds: float


@dataclass
class Local:
    """What one rank holds. A task is a module-level function of this."""

    comm: Comm
    data: LocalRows
    backends: dict[int, Backend]  # by sampling step: 1 is every row, and 0 a sample that a model drew
    context: Any = None  # what cannot be sent between ranks, such as a user's function
    rules: list[Rule] = field(default_factory=list)


def _run(local: Local, task: Callable[..., Any], args: tuple[Any, ...], combine: Merge | None) -> Any:
    """Steps 1 and 2 of the paper: compute on this rank's rows, and aggregate. No `combine` means a packed sweep."""
    with np.errstate(all="ignore"):  # a trial step may overflow, and the solver checks for that
        value = attempt(task, local, *args)
    if combine is None:
        return local.comm.sum(value, args[0].length, "the sums")
    return local.comm.merge(value, combine, "the sums")


def _sweep(local: Local, request: Request, step: int) -> np.ndarray:
    return local.backends[step].sweep(request)


def _sweep_merged(local: Local, request: Request, step: int) -> np.ndarray | None:
    packed = _sweep(local, request, step)
    return packed if local.comm.leads else None


def _histogram(local: Local, step: int, *args: Any) -> np.ndarray:
    return local.backends[step].histogram(*args)


def _each(local: Local, step: int, work: Callable[..., Any], args: Any, combine: Merge, divide: bool) -> Any:
    return local.backends[step].each(lambda device, block: work(local.context, device, block, *args), combine, divide)


def _draw(local: Local, step: int) -> None:
    def sample(part: Any) -> Block:
        block = part.load().take(slice(step // 2, None, step))
        scattered = isinstance(block.x, np.ndarray) and block.x.strides[1] != block.x.itemsize
        return block.convert(lambda array: array.copy()) if scattered or not isinstance(part, Block) else block

    samples = (sample(part) for part in local.data.parts)
    local.backends[step] = local.backends[1].on([block for block in samples if block.rows])


def _check_finite(local: Local) -> None:
    enforce_finite(local.data)


def _check_rules(local: Local) -> None:
    enforce(local.data, local.rules)


@dataclass
class Record:
    """What happened during a fit."""

    observers: list[Callable[[Stage, np.ndarray | None], None]] = field(default_factory=list)
    history: list[Stage] = field(default_factory=list)
    warnings: list[Warning] = field(default_factory=list)
    clock: float = field(default_factory=time.perf_counter)
    dependence: Dependence | None = None  # among the columns, if some are aliased
    finite: bool = False  # X and the vectors are known to hold no bad value


class Engine:
    def __init__(self, local: Local, basis: Basis, options: Options, rows: int, memory: int, record: Record) -> None:
        self._local, self.basis, self.options, self.rows, self.record = local, basis, options, rows, record
        self.backend, self.labels, self.step = local.backends[1], local.data.labels, 1
        self.memory, self.classes = memory, local.data.classes or []
        self.resume: np.ndarray | None = None  # a checkpoint's coefficients

    @property
    def large(self) -> bool:
        """A smaller problem is over before a way of saving sweeps could pay."""
        return self.rows * self.basis.size >= _LEAST_CELLS

    @property
    def share(self) -> float:
        """Of all the rows, in a regular sample."""
        return 1 / (self.step or 1)

    def lead(self, solve: Callable[["Engine"], T]) -> T:
        """Runs `solve` on the last rank while the others serve it. All return its result, or raise its error."""
        comm = self._local.comm
        if comm.leads:
            outcome = attempt(solve, self)
            if not comm.broken:
                comm.broadcast((None, outcome, None), "the fit")
            return unwrap(outcome)
        while (order := comm.broadcast(None, "the next step"))[0]:
            _run(self._local, *order)
        return unwrap(order[1])

    def call(self, task: Callable[..., Any], *args: Any, combine: Merge | None = add) -> Any:
        self._local.comm.broadcast((task, args, combine), "the next step")
        return unwrap(_run(self._local, task, args, combine))

    def packed(self, request: Request) -> np.ndarray:
        """A sweep's sums as the kernels leave them, unchecked."""
        if self.backend.spans_ranks:
            return self.call(_sweep_merged, request, self.step)
        return self.call(_sweep, request, self.step, combine=None)

    def sweep(self, request: Request) -> Sums:
        return self.checked(self.packed(request), request)

    def checked(self, packed: np.ndarray, request: Request) -> Sums:
        """Validation costs no pass of its own: the rows are searched only when a sweep has met something."""
        sums = Sums.unpack(packed, request.basis(self.basis))
        if sums.probe != 0:
            self.check_finite()
        elif request.columns and request.offset and self.step == 1:
            self.record.finite = True
        return sums

    def check_finite(self) -> None:
        if not self.record.finite:
            self.call(_check_finite)
            self.record.finite = True

    def check_rules(self) -> None:
        self.call(_check_rules)

    def histogram(self, request: Request, low: int, shift: int, fresh: bool) -> np.ndarray:
        return self.call(_histogram, self.step, request, low, shift, fresh, combine=merge_histograms)

    def each(self, work: Callable[..., Any], *args: Any, combine: Merge = add, divide: bool = True) -> Any:
        """Combines `work(context, device, block, *args)` over every block of every rank."""
        return self.call(_each, self.step, work, args, combine, divide, combine=Skipping(combine))

    def sample(self, step: int) -> "Engine":
        """Every `step`-th row, which reaches all of a sorted file."""
        if step not in self._local.backends:
            self.call(_draw, step)
        return self.view(step, self.rows // step)

    def view(self, key: int, rows: int) -> "Engine":
        smaller = copy.copy(self)
        smaller.step, smaller.rows = key, rows
        return smaller

    def log(self, name: str, objective: float | None = None, beta: np.ndarray | None = None) -> None:
        """Ends a stage. `beta` is a point from which the fit could resume."""
        now = time.perf_counter()
        stage = Stage(name, objective, now - self.record.clock)
        self.record.history.append(stage)
        self.record.clock = now
        for observe in self.record.observers:
            observe(stage, beta)

    def warn(self, warning: Warning) -> None:
        self.record.warnings.append(warning)
