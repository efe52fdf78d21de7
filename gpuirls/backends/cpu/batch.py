"""The CPU's sweeps for a batch of separate fits."""

import itertools
import queue
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuirls.backends.arguments import vectors_of
from gpuirls.backends.basis import Basis
from gpuirls.backends.batch import BatchRequest
from gpuirls.backends.cpu.joint import JointSweep
from gpuirls.backends.cpu.memory import Padding, Space, aligned_zeros, rounded_up
from gpuirls.backends.cpu.single import SingleSweep
from gpuirls.backends.cpu.sweep import address
from gpuirls.backends.request import Packed, Request
from gpuirls.backends.threads import parallel, useful_threads
from gpuirls.design.block import Block, Part
from gpuirls_kernels import cpu
from gpuirls_kernels.arguments import Runs
from gpuirls_kernels.cpu import batch, sweep
from gpuirls_kernels.cpu.joint import MOST_LINES, ROWS
from gpuirls_kernels.cpu.vectors import DOUBLES_IN_A_CACHE_LINE, LANES
from gpuirls_kernels.cpu.workspace import Tile
from gpuirls_kernels.rows.tally import SCALARS

_PANEL = 8 * MOST_LINES  # members that share one read of X. The lines of more would leave the second-level cache.
_MOST_PAIRED_COLUMNS = 16  # the tile of whose pairs still fits there too
# Few panels are cut into ranges of rows, so that they still use every thread, and a busy core may fall behind.
_ROWS_A_TASK, _TASKS_A_THREAD = 2**13, 8
_LONG_ROWS = 10  # times a thread's least work, which few rows may hold too


def _row_kernel(request: BatchRequest) -> batch.RowKernel:
    row: Any = request.row
    return batch.RowKernel(address(sweep.terms(row)), request.scalars_in_use)


class _Panel(JointSweep):
    """One thread's work space, for up to `_PANEL` members."""

    def __init__(self, basis: Basis, request: BatchRequest) -> None:
        super().__init__(basis, request, threads=1)
        self._space = Space(self.padding, self.needs)
        places = self.padding.indices
        rows, columns = np.tril_indices(len(places) if request.entries else 0)
        self._cells = places[rows] * self.padding.size + places[columns]
        pairs_pay = basis.size == basis.dense <= _MOST_PAIRED_COLUMNS and request.entries >= basis.size
        width = len(rows) if pairs_pay else 0
        stride = width and rounded_up(width + LANES, DOUBLES_IN_A_CACHE_LINE)
        (tile, grams), _ = aligned_zeros(ROWS * stride, self.needs.scores * stride)
        self._pairs = batch.Pairs(Tile(tile, width, stride), grams.reshape(self.needs.scores, stride))

    def sums(self, request: BatchRequest, block: Block, start: int, stop: int) -> Packed:
        space, count = self._space, request.predictors
        self.load_coefficients(request)
        space.scores.fill(0)
        space.grams.fill(0)
        self._pairs.grams.fill(0)
        scalars, members = np.zeros(request.scalar_count), request.members_for(block, np.ascontiguousarray)
        resampler = 0 if members.salts is None else address(batch.resample())
        job, pairs = self.job(block), self._pairs
        if pairs.tile.width:
            job = job._replace(stages=job.stages._replace(add_grams=0))
        inputs = job, vectors_of(block, request.offset), members, _row_kernel(request), resampler, pairs
        cpu.load(batch.shared_rows())(start, stop, *space.arguments, scalars, *inputs)
        if pairs.tile.width:
            grams = pairs.grams[:count, : pairs.tile.width].copy()
        else:
            grams = space.grams[:count].reshape(request.entries, self.padding.size**2).take(self._cells, 1)
        return Packed(scalars, space.scores[:count, self.padding.places].copy(), grams)


def sweep_shared_rows(parts: Sequence[Part], basis: Basis, request: BatchRequest, threads: int) -> np.ndarray:
    """The packed sums. A task is a panel of members on a range of rows, and a panel's ranges add up in order."""
    packed, count = np.zeros(request.packed_length), request.predictors
    total, height = request.split(packed), -(-count // -(-count // _PANEL))
    panels = [slice(first, first + height) for first in range(0, count, height)]
    idle: queue.SimpleQueue[dict[int, _Panel]] = queue.SimpleQueue()
    for _ in range(threads):
        idle.put({})

    def run(task: tuple[Block, slice, slice]) -> Packed:
        (block, rows, panel), spaces = task, idle.get()
        try:
            own = request.take(panel)
            if own.predictors not in spaces:
                spaces[own.predictors] = _Panel(basis, own)
            return spaces[own.predictors].sums(own, block, rows.start, rows.stop)
        finally:
            idle.put(spaces)

    for part in parts:
        block = part.load()
        worthwhile = max(
            -(-block.rows // _ROWS_A_TASK), useful_threads(block.rows * basis.dense // _LONG_ROWS, threads)
        )
        ranges = min(worthwhile, max(1, _TASKS_A_THREAD * threads // len(panels)))
        tasks = [(block, rows, panel) for rows in block.cuts(ranges) for panel in panels]
        for (_, _, panel), sums in zip(tasks, parallel(run, tasks, threads), strict=True):
            total.scalars.reshape(count, SCALARS)[panel] += sums.scalars.reshape(-1, SCALARS)
            total.scores[panel] += sums.scores
            if request.gram:
                total.grams[panel] += sums.grams
    return packed


class _OwnRows(SingleSweep):
    def fill(self, out: np.ndarray, block: Block, fits: batch.Fits, row: batch.RowKernel, runs: Runs) -> None:
        space, (driver, arguments) = Space(self.padding, self.needs), self._driver_call(block)
        plain = address(driver), sweep.Outputs(), *arguments
        cpu.load(batch.own_rows())(len(out), runs, *space.arguments, plain, fits, row, out)


def sweep_runs(block: Block, basis: Basis, request: BatchRequest, runs: Runs, threads: int) -> np.ndarray:
    """A line of sums for each run. A task is a range of runs."""
    one_fit = Request(request.row, request.beta[0], gram=request.gram, offset=request.offset)
    beta, places = request.beta.take(basis.layout.position, -1), Padding.of(basis).indices
    fits, row = batch.Fits(beta, request.parameter_table, basis.size, places), _row_kernel(request)
    out, ends = np.zeros((len(runs.members), request.member_length)), np.cumsum(runs.stops - runs.starts)
    tasks = min(-(-int(ends[-1]) // _ROWS_A_TASK), threads)
    edges = np.unique(np.searchsorted(ends, np.arange(tasks + 1) * ends[-1] // tasks, side="right"))

    def run(own: slice) -> None:
        _OwnRows(basis, one_fit, threads=1).fill(out[own], block, fits, row, Runs._make(each[own] for each in runs))

    parallel(run, [slice(*bounds) for bounds in itertools.pairwise(edges)], threads)
    return out
