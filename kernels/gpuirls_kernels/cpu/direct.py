"""A whole small fit in one call: plain IRLS with no step control, which gives up at the first sign of trouble."""

import math
from typing import NamedTuple

from gpuirls_kernels.arguments import F64, ParameterValues, Vectors
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.cpu.vectors import add_in_any_order, call, use_wide_vectors
from gpuirls_kernels.cpu.workspace import BLOCK, CURVATURE, ETA, ONES, SCALAR_SUMS, SCORE, block_vectors
from gpuirls_kernels.primitives import advance
from gpuirls_kernels.rows.tally import COUNT, LOSS, PROBE, SCALARS, SQUARES

MOST_STEPS = 25
_LOSS_NOISE = 1e-12  # of itself


class Design(NamedTuple):
    rows: int
    size: int
    columns: F64  # a line for each
    vectors: Vectors
    lines: F64  # as in `Workspace`


class Totals(NamedTuple):
    scalars: F64
    score: F64
    gram: F64  # its lower triangle


class Iterates(NamedTuple):
    beta: F64  # zeros at first
    step: F64  # the last
    root: F64  # of the last Gram's inverse
    scratch: F64  # for a Gram's factor, and two vectors after it
    losses: F64  # at each step's start
    steps: F64  # their number if it converged, and otherwise as it was


class Stages(NamedTuple):
    """Addresses of kernels."""

    sweep: int  # `sums`
    opening: int  # the `sweep.terms` whose step from zero is the start
    row: int  # the model's `sweep.terms`
    factor: int  # `cholesky.inverse_roots`


def _dot(first: F64, second: F64, count: int) -> float:
    total = 0.0
    for i in range(count):
        total = add_in_any_order(total, first[i] * second[i])
    return total


def _clear(values: F64, count: int) -> None:
    for i in range(count):
        values[i] = 0.0


@factory
def sums() -> Kernel:
    """One sweep, by the `sweep.terms` at the address `row`."""

    def kernel(design: Design, row: int, parameters: ParameterValues, beta: F64, totals: Totals) -> None:
        use_wide_vectors()
        rows, size, columns, vectors, lines = design
        eta, used = advance(lines, ETA), min(rows, BLOCK)
        _clear(totals.score, size)
        _clear(totals.gram, size * size)
        _clear(advance(lines, SCALAR_SUMS), SCALARS * BLOCK)
        for first in range(0, rows, BLOCK):
            count = min(BLOCK, rows - first)
            _clear(eta, count)
            for j in range(size):
                column, coefficient = advance(columns, j * rows + first), beta[j]
                for i in range(count):
                    eta[i] += coefficient * column[i]
            call(row, count, block_vectors(vectors, first, lines), parameters, lines)
            for j in range(size):
                column, weighted = advance(columns, j * rows + first), eta
                totals.score[j] += _dot(column, advance(lines, SCORE), count)
                for i in range(count):
                    weighted[i] = lines[CURVATURE + i] * column[i]
                for k in range(j + 1):
                    totals.gram[j * size + k] += _dot(weighted, advance(columns, k * rows + first), count)
        for scalar in range(SCALARS):
            totals.scalars[scalar] = _dot(advance(lines, SCALAR_SUMS + scalar * BLOCK), advance(lines, ONES), used)

    return kernel


@factory
def irls() -> Kernel:
    """It has converged once a step is under `tol` standard errors. The `totals` are then those of that step's start."""

    def kernel(
        design: Design, stages: Stages, parameters: ParameterValues, tol: float, totals: Totals, found: Iterates
    ) -> None:
        size, scalars, root = design.size, totals.scalars, found.root
        least_pivots, white = advance(found.scratch, size * size), advance(found.scratch, size * size + size)
        _clear(least_pivots, size)
        last_loss = math.inf
        for step in range(MOST_STEPS):
            call(stages.sweep, design, stages.row if step else stages.opening, parameters, found.beta, totals)
            loss = found.losses[step] = scalars[LOSS]
            if not (scalars[PROBE] == 0.0 and loss < last_loss + _LOSS_NOISE * abs(last_loss)):
                return
            last_loss = loss if step else math.inf

            _clear(root, size * size)
            call(stages.factor, 1, size, totals.gram, least_pivots, found.scratch, root)
            _clear(white, size)
            for j in range(size):
                for k in range(j, size):
                    white[k] += totals.score[j] * root[j * size + k]
            for j in range(size):
                found.step[j] = _dot(advance(root, j * size), white, size)
                found.beta[j] += found.step[j]
            dispersion = (scalars[SQUARES] if scalars[SQUARES] < 2.0 * loss else 2.0 * loss) / scalars[COUNT]
            if step and _dot(white, white, size) < tol * tol * dispersion:
                found.steps[0] = step
                return

    return kernel
