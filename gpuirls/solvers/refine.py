"""Iterative refinement in extended precision, which gives an ill-conditioned least-squares fit its last digits."""

import math
from dataclasses import replace

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.backends.arguments import matrix_of, precision, vectors_of
from gpuirls.backends.protocol import Device
from gpuirls.design.block import Block
from gpuirls.engine.engine import Engine
from gpuirls.solvers.irls import Solution
from gpuirls_kernels.portable import compensated


def refine(engine: Engine, solution: Solution) -> Solution:
    """One more step, from an exact score. A fit that Cholesky could do, or that has sparse columns, is left alone."""
    basis = engine.basis
    if not solution.factor.by_qr or basis.dense < basis.size:
        return solution
    score, _ = engine.each(_score, solution.beta * basis.scale, combine=_merge)
    engine.log("refinement")
    return replace(solution, beta=solution.beta + solution.factor.solve(score[basis.layout.order] * basis.scale))


def _exact_sums(terms: np.ndarray) -> np.ndarray:
    """Each column's, as two lines: the rounded sums, and what the rounding lost."""
    return np.array([(high := math.fsum(column), math.fsum([*column, -high])) for column in terms.T.tolist()]).T


def _merge(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return _exact_sums(np.vstack([first, second]))


def _score(context: object, device: Device, block: Block, params: np.ndarray) -> np.ndarray:
    basis, real, runs = device.basis, precision(block.x), -(-block.rows // compensated.RUN_ROWS)
    matrix = matrix_of(block, basis, *map(device.put, basis.kernel_form))
    residuals, pairs = device.xp.empty(block.rows), device.xp.empty((runs, basis.dense, 2))
    in_kernel_order = device.put(params[basis.layout.position])
    device.map(
        compensated.residuals().with_real(real), 0, block.rows, matrix, in_kernel_order, vectors_of(block), residuals
    )
    device.map(compensated.score().with_real(real), 0, runs * basis.dense, matrix, residuals, block.rows, pairs)
    return _exact_sums(on_host(pairs).transpose(0, 2, 1).reshape(-1, basis.dense))
