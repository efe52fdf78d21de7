"""A problem with K predictors, whose coefficients are K blocks of the design's columns."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from gpuirls.backends.basis import Basis
from gpuirls.backends.dense import whitened_lines
from gpuirls.backends.protocol import Device
from gpuirls.backends.request import Gram, Request, Sums, prior_weights
from gpuirls.backends.roots import InverseRoot
from gpuirls.design.block import Block
from gpuirls.ranks import add
from gpuirls.solvers.aliasing import alias_floor
from gpuirls.solvers.factor import Factor, cholesky, from_triangle
from gpuirls.solvers.problem import Point, Problem, Qr, point_of
from gpuirls.solvers.qr import RowTerms, weighted_triangle

_WORTH_WHITENING = 100  # the columns' own variance inflation. Below it, it is the weights that lose the digits.


def hessian_of(grams: np.ndarray, predictors: int) -> np.ndarray:
    """From a sweep's stack of Grams, one for each entry of the rows' curvature, to the one matrix of K x K blocks."""
    size = grams.shape[-1]
    rows, columns = np.tril_indices(predictors)
    blocks = np.zeros((predictors, size, predictors, size))
    blocks[rows, :, columns] = blocks[columns, :, rows] = grams
    return blocks.reshape(predictors * size, -1)


class JointProblem(Problem):
    """Its row function is a `JointRow`."""

    def _coefficients(self, beta: np.ndarray) -> np.ndarray:
        return beta[: self.size].reshape(self.facts.predictors, -1)

    def evaluate(self, beta: np.ndarray, gram: Gram) -> Point:
        sums = self.engine.sweep(self.request(beta, gram))
        hessian = None if sums.gram is None else hessian_of(sums.gram, self.facts.predictors)
        return point_of(beta, replace(sums, score=sums.score.ravel(), gram=hessian))

    def _alias_floor(self, gram: np.ndarray) -> np.ndarray:
        blocks = (slice(start, start + self.basis.size) for start in range(0, self.size, self.basis.size))
        return np.concatenate([alias_floor(gram[block, block], self.basis) for block in blocks])

    @functools.cached_property
    def _whitener(self) -> Factor:
        """Of the design under its prior weights, by QR."""
        triangle = weighted_triangle(self.engine, RowTerms(prior_weights(self.basis.size)))
        return from_triangle(triangle, self.allowed()[: self.basis.size], np.zeros(self.basis.size))

    def _factorize_by_qr(self, point: Point, allowed: np.ndarray, floor: np.ndarray) -> Factor | None:
        """With X = QR, the Hessian in Q's columns is as well conditioned as the rows' curvatures are.

        If its Cholesky factor is U, that of the Hessian in X's columns is U (I x R), for the Kronecker product x.
        """
        whitener, predictors = self._whitener, self.facts.predictors
        if whitener.inflation < _WORTH_WHITENING and self.facts.qr is not Qr.ALWAYS:
            return None
        request = self.request(point.beta, Gram.EXACT)
        white_beta = np.linalg.solve(whitener.root, request.beta[:, whitener.keep].T).T
        sums = self.engine.each(_whitened_sums, replace(request, beta=white_beta), whitener.full_root)
        hessian = hessian_of(sums.known_gram, predictors)
        white = cholesky(hessian, np.ones(len(hessian), bool), inverse_root=self.engine.backend.inverse_root)
        if not white.keep.all():
            return None
        root = (whitener.root @ white.root.reshape(predictors, whitener.rank, -1)).reshape(white.rank, -1)
        norms = np.sqrt(np.abs(point.sums.known_gram.diagonal()))
        return Factor(np.tile(whitener.keep, predictors), InverseRoot(root), norms, by_qr=True)


def _whitened_sums(
    context: object, device: Device, block: Block, request: Request[Any], whitener: np.ndarray
) -> Sums[Any]:
    """A sweep of the columns X whitener."""
    on_white, vectors, total = device.with_basis(Basis.plain(whitener.shape[1])), block.without_columns(), None
    for rows, white in whitened_lines(device, block, whitener):
        total = add(total, on_white.sums(replace(vectors.take(rows), x=white), request))
    assert total is not None
    return total
