"""A batch's sweep over every device and rank. A member's rows may lie anywhere, since only its sums are merged."""

import numpy as np

from gpuirls.backends.batch import BatchRequest, BatchSums
from gpuirls.backends.protocol import Device
from gpuirls.backends.request import Sums
from gpuirls.design.block import Block, order_by, run_bounds
from gpuirls.engine.engine import Engine
from gpuirls_kernels.arguments import Runs
from gpuirls_kernels.rows import Nothing

_LONGEST_RUN = 2**14  # rows, so that a few large groups still use every thread
_ROUND_NUMBER = 4  # of members


def sweep_batch(engine: Engine, request: BatchRequest) -> BatchSums:
    if request.members.groups is None:
        return request.sums(request.split(engine.packed_sums(request)), engine.basis)
    return request.sums(request.split_lines(engine.each(_sweep_groups, request, divide=False)), engine.basis)


def sweep_members(engine: Engine, request: BatchRequest) -> list[Sums[Nothing]]:
    """Each member's, with no Gram. The last is repeated up to a round number, for which fewer kernels are compiled."""
    count = request.predictors
    sums = sweep_batch(engine, request.take(np.minimum(np.arange(count + -count % _ROUND_NUMBER), count - 1)))
    return [request.scalar_sums(sums.scalars[member], sums.score[member]) for member in range(count)]


def _runs_by_group(codes: np.ndarray, longest: int) -> Runs:
    """With a group's code in the place of its member."""
    bounds = run_bounds(codes)
    if np.diff(bounds).max() > longest:
        bounds = np.union1d(bounds, np.arange(0, len(codes), longest))
    order = order_by(codes[bounds[:-1]])
    return Runs(bounds[:-1][order], bounds[1:][order], codes[bounds[:-1]][order].astype(np.int64))


def _sweep_groups(context: object, device: Device, block: Block, request: BatchRequest) -> np.ndarray | None:
    """A line for each member, or None if none has rows here. Their groups' codes must rise."""
    groups = request.members.groups
    assert groups is not None
    if "runs" not in block.notes:
        block.notes["runs"] = _runs_by_group(block.keys[request.members.key], device.longest_run or _LONGEST_RUN)
    starts, stops, codes = block.notes["runs"]
    members = np.minimum(np.searchsorted(groups, codes), len(groups) - 1)
    if not (wanted := groups[members] == codes).any():
        return None
    runs = Runs(starts[wanted], stops[wanted], members[wanted])
    by_run, firsts = device.sweep_runs(block, request, runs), run_bounds(runs.members)[:-1]
    by_member = by_run if len(firsts) == len(by_run) else np.add.reduceat(by_run, firsts)
    if len(firsts) == len(groups):
        return by_member
    lines = np.zeros((len(groups), request.member_length))
    lines[runs.members[firsts]] = by_member
    return lines
