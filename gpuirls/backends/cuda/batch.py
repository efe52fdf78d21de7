"""Queueing one GPU's kernels for a batch of separate fits."""

from typing import Any

import numpy as np

from gpuirls.arrays import Array
from gpuirls.backends.arguments import precision, sparse_rows_of, vectors_of
from gpuirls.backends.batch import BatchRequest
from gpuirls.backends.cuda.joint import add_derivatives, as_lines, predict_jointly
from gpuirls.backends.cuda.workspace import Workspace
from gpuirls.backends.request import Packed
from gpuirls.design.block import Block
from gpuirls_kernels.arguments import Matrix, Runs
from gpuirls_kernels.cuda import WARPS, batch
from gpuirls_kernels.cuda.joint import Lines
from gpuirls_kernels.rows.tally import SCALARS

LINES_A_MEMBER = 3  # of work space: its predictor, its score and its curvature


def add_members(
    space: Workspace, request: BatchRequest, block: Block, matrix: Matrix, beta: Lines, total: Packed, panel: slice
) -> None:
    """For a `panel` of the members, which share the block's rows."""
    own, gpu, rows = request.take(panel), space.gpu, block.rows
    members, (first, stop, _) = own.predictors, panel.indices(request.predictors)
    lines = space.buffer("lines", (2 * members + own.entries) * rows).reshape(-1, rows)
    eta, derivatives = lines[:members], lines[members:]
    predict_jointly(space, block, matrix, Lines(beta.values[first * beta.stride :], members, beta.stride), eta)

    row: Any = request.row
    kernel = batch.terms(row)
    scalars = space.partials(space.shares(kernel, rows, members), own.scalar_count)
    inputs = as_lines(eta), vectors_of(block, request.offset), own.members_for(block, gpu.put)
    gpu.launch(kernel, members * scalars.shares, rows, *inputs, as_lines(derivatives), scalars)
    space.merge(scalars, total.scalars[first * SCALARS : stop * SCALARS])

    add_derivatives(space, block, matrix, derivatives, total.scores[panel], total.grams[panel])


def sweep_runs(
    space: Workspace, request: BatchRequest, block: Block, matrix: Matrix, beta: Lines, runs: Runs
) -> np.ndarray:
    """A line of sums for each run."""
    gpu, real, sparse = space.gpu, precision(block.x), sparse_rows_of(block)
    out: Array = space.buffer("lines", len(runs.members) * request.member_length).reshape(len(runs.members), -1)
    runs, terms = Runs._make(map(gpu.put, runs)), (space.buffer(name, block.rows) for name in ("score", "curvature"))
    outputs = *terms, as_lines(out)

    row: Any = request.row
    kernel, fits = batch.run_terms(row).with_real(real), (beta, gpu.put(request.parameter_table))
    vectors = vectors_of(block, request.offset)
    gpu.launch(kernel, gpu.blocks(kernel, len(out), WARPS), runs, matrix, sparse, vectors, *fits, *outputs)
    kernel = batch.run_products().with_real(real)
    gpu.launch(kernel, gpu.blocks(kernel, out.size), runs, matrix, sparse, request.beta.shape[1], *outputs)
    return out.get()
