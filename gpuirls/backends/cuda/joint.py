"""Queueing one GPU's kernels for a sweep with K predictors."""

from typing import Any

from gpuirls.arrays import Array
from gpuirls.backends.arguments import precision, sparse_rows_of, vectors_of
from gpuirls.backends.cuda.wide import on_tensor_cores
from gpuirls.backends.cuda.workspace import Division, Workspace
from gpuirls.backends.request import Packed, Request
from gpuirls.design.block import Block
from gpuirls_kernels.arguments import Matrix, triangle
from gpuirls_kernels.code import Code
from gpuirls_kernels.cuda import joint
from gpuirls_kernels.cuda.joint import GRAM_ENTRIES, TILE_ROWS, Lines, panels
from gpuirls_kernels.cuda.tuned import in_registers, products
from gpuirls_kernels.cuda.tuned.fragments import SIDE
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
    kernel = products.predict().with_real(precision(block.x))
    if space.may_use(kernel, matrix):
        items = -(-block.rows // products.ROWS) * -(-beta.size // products.LINES)
        blocks = space.gpu.blocks(kernel, items, products.WARPS)
    else:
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
        _add_products(space, _for_scores(space, matrix, predictors), matrix, scores, dense, score_sums)
        if entries:
            _add_products(space, _for_grams(space, matrix, entries), matrix, curvatures, triangle(dense, 0), grams)

    # The sparse stage takes a score and a curvature together, and there may be more of the second.
    for index in range(max(predictors, entries) if block.sparse else 0):
        score, score_sum = (scores[index], score_sums[index]) if index < predictors else (scores[0], None)
        curvature, gram = (curvatures[index], grams[index]) if entries else (None, None)
        space.add_sparse(block, matrix, score, curvature, score_sum, gram)


def as_lines(table: Array) -> Lines:
    return Lines(table, *table.shape)


def _for_scores(space: Workspace, matrix: Matrix, lines: int) -> Division:
    real = precision(matrix.x)
    if space.may_use(tuned := products.scores().with_real(real), matrix):
        pieces = -(-matrix.dense // products.SCORE_COLUMNS) * -(-lines // products.LINES)
        return Division(tuned, pieces, pieces_a_block=products.WARPS)
    return Division(joint.scores().with_real(real), panels(matrix.dense) * panels(lines))


def _for_grams(space: Workspace, matrix: Matrix, lines: int) -> Division:
    real, span = precision(matrix.x), -(-matrix.dense // SIDE)
    if matrix.dense > in_registers.MOST_GRAM_COLUMNS:
        if division := on_tensor_cores(space, matrix, lines):
            return division
    elif space.may_use(tuned := products.grams(span).with_real(real), matrix):
        return Division(tuned, -(-lines // products.grams_at_once(span)), pieces_a_block=products.WARPS)
    return Division(joint.grams().with_real(real), triangle(panels(matrix.dense), 0) * -(-lines // GRAM_ENTRIES))


def _add_products(
    space: Workspace, division: Division, matrix: Matrix, lines: Array, length: int, totals: Array
) -> None:
    """Each of the `lines` gives `length` sums, which open its line of `totals`."""
    count, rows = lines.shape
    partials = space.sum_by_shares(division, rows, count * length, matrix, as_lines(lines))
    if length == totals.shape[1]:
        space.merge(partials, totals)
    else:  # the sparse columns' sums lie between
        for line in range(count):
            space.merge(partials, totals[line, :length], first=line * length)
