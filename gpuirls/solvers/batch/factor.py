"""The Grams of a batch: their factors, and their aliased columns."""

from dataclasses import replace

import numpy as np

from gpuirls.backends.basis import Basis
from gpuirls.backends.request import Gram
from gpuirls.solvers.aliasing import REFINEMENTS, alias_floor, random_mix
from gpuirls.solvers.batch import Batch
from gpuirls.solvers.factor import TRUSTED_INFLATION, least_squared_pivots
from gpuirls_kernels import cpu
from gpuirls_kernels.cpu.cholesky import inverse_roots
from gpuirls_kernels.rows import generic

# A lone fit centres its own columns, so it may keep digits that a member loses.
_MOST_INFLATION = TRUSTED_INFLATION / 10


def diagonals(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("kjj->kj", matrices)


def whiten(roots: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return np.einsum("kj,kjr->kr", scores, roots)


def unwhiten(roots: np.ndarray, white: np.ndarray) -> np.ndarray:
    return np.einsum("kjr,kr->kj", roots, white)


def variances(roots: np.ndarray) -> np.ndarray:
    return np.einsum("kjr,kjr->kj", roots, roots)


def factorize(grams: np.ndarray, allowed: np.ndarray, basis: Basis) -> np.ndarray:
    """Each member's `Factor.full_root`, made square. Its diagonal is zero where a column is not in use."""
    (count, size, _), grams = grams.shape, np.ascontiguousarray(grams)
    least = np.where(allowed, least_squared_pivots(diagonals(grams), alias_floor(grams, basis)), np.inf)
    roots = np.zeros(grams.shape)
    cpu.load(inverse_roots())(count, size, grams, np.ascontiguousarray(least), np.empty(size * size), roots)
    return roots


def is_trusted(grams: np.ndarray, inverse_diagonals: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Which members have kept their digits, and all their `allowed` columns."""
    inflations = inverse_diagonals * diagonals(grams)
    return ((inflations <= _MOST_INFLATION) & ((inflations > 0) == allowed)).all(axis=1)


def null_vectors(grams: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Each column, less its regression on those in use."""
    return np.eye(grams.shape[1]) - roots @ (roots.transpose(0, 2, 1) @ grams)


def find_aliased(batch: Batch, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`aliasing.find_aliased`, for each member: a mask of its aliased columns, and whether that is certain."""
    basis = batch.engine.basis
    prior = replace(batch, row=generic.constant_response(), parameters=generic.Target(0.0), offset=False)
    grams = prior.sums(np.zeros((count, basis.size)), Gram.EXACT).gram
    roots = factorize(grams, np.ones(basis.size, bool), basis)
    aliased = diagonals(roots) == 0
    suspects = aliased & (diagonals(grams) > 0)

    mix, doubtful = random_mix(suspects, alias_floor(grams, basis)), np.flatnonzero(suspects.any(axis=1))
    for _ in range(REFINEMENTS):
        if len(doubtful):
            sums = prior.take(doubtful).sums(mix[doubtful])
            mix[doubtful] += unwhiten(roots[doubtful], whiten(roots[doubtful], sums.score))
            doubtful = doubtful[~(sums.squares <= 1)]
    is_certain = is_trusted(grams, variances(roots), ~aliased) & ~aliased.all(axis=1)
    is_certain[doubtful] = False
    return aliased, is_certain
