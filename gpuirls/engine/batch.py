"""A batch's sweep over every device and rank. A member's rows may lie anywhere, since only its sums are merged."""

import numpy as np

from gpuirls.backends.batch import BatchRequest, BatchSums
from gpuirls.backends.protocol import Device
from gpuirls.design.block import Block, order_by, run_bounds
from gpuirls.engine.engine import Engine
from gpuirls_kernels.arguments import Runs


def sweep_batch(engine: Engine, request: BatchRequest) -> BatchSums:
    if request.members.groups is None:
        return request.sums(request.split(engine.packed_sums(request)), engine.basis)
    return request.sums(request.split_lines(engine.each(_sweep_groups, request)), engine.basis)


def _runs_by_group(codes: np.ndarray, longest: int | None) -> Runs:
    """With a group's code in the place of its member."""
    bounds = run_bounds(codes)
    if longest:
        bounds = np.union1d(bounds, np.arange(0, len(codes), longest))
    order = order_by(codes[bounds[:-1]])
    return Runs(bounds[:-1][order], bounds[1:][order], codes[bounds[:-1]][order])


def _sweep_groups(context: object, device: Device, block: Block, request: BatchRequest) -> np.ndarray:
    """A line for each member. Their groups' codes must rise."""
    groups, lines = request.members.groups, np.zeros((request.predictors, request.member_length))
    assert groups is not None
    if "runs" not in block.notes:
        block.notes["runs"] = _runs_by_group(block.keys[request.members.key], device.longest_run)
    starts, stops, codes = block.notes["runs"]
    members = np.minimum(np.searchsorted(groups, codes), len(groups) - 1)
    wanted = groups[members] == codes
    if wanted.any():
        runs = Runs(starts[wanted], stops[wanted], members[wanted])
        by_run, firsts = device.sweep_runs(block, request, runs), run_bounds(runs.members)[:-1]
        lines[runs.members[firsts]] = by_run if len(firsts) == len(by_run) else np.add.reduceat(by_run, firsts)
    return lines
