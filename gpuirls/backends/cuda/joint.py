"""Queueing one GPU's kernels for a sweep with K predictors."""

from typing import Any

from gpuirls.arrays import Array
from gpuirls.backends.arguments import precision, sparse_rows_of, vectors_of
from gpuirls.backends.cuda.workspace import Workspace
from gpuirls.backends.request import Packed, Request
from gpuirls.design.block import Block
from gpuirls_kernels.arguments import Matrix, triangle
from gpuirls_kernels.code import Code, Kernel
from gpuirls_kernels.cuda import joint
from gpuirls_kernels.cuda.joint import GRAM_ENTRIES, TILE_ROWS, Lines, panels
from gpuirls_kernels.rows.tally import SCALARS


def lines_a_row(request: Request[Any]) -> int:
    """The doubles of work space: each predictor, its scratch and its score, and the curvature."""
    return 3 * request.predictors + request.entries


def add_jointly(
    space: Workspace, request: Request[Any], block: Block, matrix: Matrix, beta: Lines, total: Packed
) -> None:
    gpu, rows, predictors = space.gpu, block.rows, request.predictors
    lines = space.buffer("lines", lines_a_row(request) * rows).reshape(-1, rows)
    eta, scratch, derivatives = lines[:predictors], lines[predictors : 2 * predictors], lines[2 * predictors :]
    predict_jointly(space, block, matrix, beta, eta)

    row: Code[Any] = request.row
    kernel = joint.terms(row)
    scalars = space.partials(gpu.blocks(kernel, rows), SCALARS)
    weighted = block.weights is not None or block.freq is not None
    inputs = as_lines(eta), scratch, vectors_of(block, request.offset), weighted, request.parameter_values
    gpu.launch(kernel, scalars.shares, rows, *inputs, as_lines(derivatives), scalars)
    space.merge(scalars, total.scalars)

    add_derivatives(space, block, matrix, derivatives, total.scores, total.grams)


def predict_jointly(space: Workspace, block: Block, matrix: Matrix, beta: Lines, eta: Array) -> None:
    kernel = joint.predict().with_real(precision(block.x))
    blocks = space.gpu.blocks(kernel, -(-block.rows // TILE_ROWS) * panels(beta.size), 1)
    space.gpu.launch(kernel, blocks, block.rows, matrix, sparse_rows_of(block), beta, as_lines(eta))


def add_derivatives(
    space: Workspace, block: Block, matrix: Matrix, derivatives: Array, score_sums: Array, grams: Array
) -> None:
    """`derivatives` has a line for each of the `score_sums`, and then one for each of the `grams`."""
    predictors, entries = len(score_sums), len(grams)
    scores, curvatures = derivatives[:predictors], derivatives[predictors:]
    if dense := matrix.dense:
        pieces = panels(dense) * panels(predictors)
        _add_products(space, joint.scores(), pieces, matrix, scores, dense, score_sums)
        if entries:
            pieces = triangle(panels(dense), 0) * -(-entries // GRAM_ENTRIES)
            _add_products(space, joint.grams(), pieces, matrix, curvatures, triangle(dense, 0), grams)

    # The sparse stage takes a score and a curvature together, and there may be more of the second.
    for index in range(max(predictors, entries) if block.sparse else 0):
        score, score_sum = (scores[index], score_sums[index]) if index < predictors else (scores[0], None)
        curvature, gram = (curvatures[index], grams[index]) if entries else (None, None)
        space.add_sparse(block, matrix, score, curvature, score_sum, gram)


def as_lines(table: Array) -> Lines:
    return Lines(table, *table.shape)


def _add_products(
    space: Workspace, kernel: Code[Kernel], pieces: int, matrix: Matrix, lines: Array, length: int, totals: Array
) -> None:
    """Each of the `lines` gives `length` sums, which open its line of `totals`. A share of rows takes `pieces` blocks."""
    kernel, (count, rows) = kernel.with_real(precision(matrix.x)), lines.shape
    partials = space.partials(space.shares(kernel, rows, pieces), count * length)
    space.gpu.launch(kernel, pieces * partials.shares, rows, matrix, as_lines(lines), partials)
    if length == totals.shape[1]:
        space.merge(partials, totals)
    else:  # the sparse columns' sums lie between
        for line in range(count):
            space.merge(partials, totals[line, :length], first=line * length)
