"""Iterative refinement in extended precision, which gives an ill-conditioned least-squares fit its last digits."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.backends.protocol import Device, real, strides
from gpuirls.design.block import Block
from gpuirls.engine.engine import Engine
from gpuirls.solvers.irls import Solution
from gpuirls_kernels.code import Code

_RUN = 1024


def _pairs(terms: np.ndarray) -> np.ndarray:
    """Each column's exact sum, as a rounded part and a remainder."""
    return np.array([(high := math.fsum(column), math.fsum([*column, -high])) for column in terms.T.tolist()]).T


def _merge(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return _pairs(np.vstack([first, second]))


def _score(context: Any, device: Device, block: Block, params: np.ndarray) -> np.ndarray:
    basis, runs = device.basis, -(-block.rows // _RUN)
    matrix = block.x, *strides(block.x), basis.layout.columns, basis.dense, device.put(basis.kernel_form[0])
    residual, out = device.xp.empty(block.rows), device.xp.empty((runs, basis.dense, 2))
    vectors = device.put(params[basis.layout.position]), block.y, block.weights, block.freq, block.offset
    device.map(Code("portable.compensated.residuals", real=real(block.x)), 0, block.rows, *matrix, *vectors, residual)
    code = Code("portable.compensated.score", real=real(block.x))
    device.map(code, 0, runs * basis.dense, *matrix, residual, block.rows, _RUN, out)
    return _pairs(on_host(out).transpose(0, 2, 1).reshape(-1, basis.dense))


def refine(engine: Engine, solution: Solution) -> Solution:
    basis = engine.basis
    if not solution.factor.by_qr or basis.dense < basis.size:
        return solution
    score = engine.each(_score, solution.beta * basis.scale, combine=_merge)[0][basis.layout.order]
    engine.log("refinement")
    return replace(solution, beta=solution.beta + solution.factor.solve(score * basis.scale))
