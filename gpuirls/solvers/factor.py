"""Factorizations of the Gram, which pass over dependent columns in R's way: the later of a set goes."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from gpuirls.arrays import on_host
from gpuirls.backends.dense import lines
from gpuirls.backends.protocol import Device, host_inverse_root, mirrored
from gpuirls.design.block import Block

TRUSTED_INFLATION = 1e7  # Cholesky loses about this factor, which leaves standard errors eight digits
_SUSPECT = 1e-10  # a squared pivot under this share of its column's may be only rounding
_PANEL = 64


@dataclass(frozen=True)
class Factor:
    keep: np.ndarray  # a mask of the columns in use
    root: np.ndarray  # upper triangular; root @ root.T inverts the Gram of those columns
    norms: np.ndarray  # the square roots of the Gram's diagonal
    by_qr: bool = False

    def whiten(self, score: np.ndarray) -> np.ndarray:
        """Coordinates in which the Gram is the identity. The squared length is Newton's decrement."""
        return score[self.keep] @ self.root

    def colour(self, white: np.ndarray) -> np.ndarray:
        step = np.zeros((len(self.keep), *white.shape[1:]))
        step[self.keep] = self.root @ white
        return step

    @property
    def full_root(self) -> np.ndarray:
        """`root`, with rows of zeros for the columns that are not in use."""
        return self.colour(np.eye(len(self.root)))

    def solve(self, score: np.ndarray) -> np.ndarray:
        return self.colour(self.whiten(score))

    def null_vectors(self, gram: np.ndarray) -> np.ndarray:
        """For each column that is not in use: itself, less its regression on the others."""
        vectors = -self.colour(self.root.T @ gram[np.ix_(self.keep, ~self.keep)])
        vectors[~self.keep] = np.eye(vectors.shape[1])
        return vectors

    def scaled(self, gain: float) -> "Factor":
        """The factor of `gain` times the Gram."""
        return Factor(self.keep, self.root / np.sqrt(gain), self.norms * np.sqrt(gain), self.by_qr)

    @functools.cached_property
    def variances(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.root, self.root)

    @functools.cached_property
    def inflation(self) -> float:
        """The largest variance inflation factor, which measures the conditioning whatever the columns' units."""
        return float((self.variances * self.norms[self.keep] ** 2).max(initial=1.0))

    def spread(self, inner: np.ndarray) -> np.ndarray:
        """A matrix over the kept columns, with zeros for the others."""
        if self.keep.all():
            return inner
        full = np.zeros((len(self.keep),) * 2)
        full[np.ix_(self.keep, self.keep)] = inner
        return full

    @functools.cached_property
    def inverse(self) -> np.ndarray:
        return self.spread(mirrored(lapack.dlauum(self.root)[0]) if self.root.size else self.root)


class Sandwich(NamedTuple):
    """The covariance root @ meat @ root.T. Its parts keep the digits that an ill-conditioned product loses."""

    root: np.ndarray
    meat: np.ndarray

    def times(self, gain: float) -> "Sandwich":
        return Sandwich(self.root, gain * self.meat)


def cholesky(
    gram: np.ndarray,
    allowed: np.ndarray,
    floor: np.ndarray | float = 0.0,
    invert: Callable[[np.ndarray], np.ndarray | None] = host_inverse_root,
) -> Factor:
    """Factors the `allowed` columns, less any whose pivot is under `floor` or lost in rounding."""
    diagonal = gram.diagonal()
    least = np.maximum(_SUSPECT * diagonal, np.square(floor))
    keep, root = allowed & (diagonal > least), np.zeros((0, 0))
    while count := np.count_nonzero(keep):
        inner = gram if count == len(keep) else gram[np.ix_(keep, keep)]
        found = invert(inner)
        if found is not None and np.count_nonzero(found.diagonal() ** 2 * least[keep] < 1) == count:
            root = found
            break
        independent = _independent(inner, least[keep])
        keep[keep] = independent
        if independent.all():  # a pivot on the threshold: the two factorizations rounded it differently
            least = 2 * least
    return Factor(keep, root, np.sqrt(np.abs(diagonal)))


def _independent(gram: np.ndarray, least: np.ndarray) -> np.ndarray:
    """A blocked Cholesky in column order, which skips each pivot under `least`."""
    size = len(gram)
    lower, keep = np.zeros((size, size)), np.zeros(size, bool)
    for start in range(0, size, _PANEL):
        stop = min(start + _PANEL, size)
        panel = gram[start:, start:stop] - lower[start:, :start] @ lower[start:stop, :start].T
        for j in range(start, stop):
            column = panel[j - start :, j - start] - lower[j:, start:j] @ lower[j, start:j]
            if column[0] > least[j]:
                keep[j], lower[j:, j] = True, column / np.sqrt(column[0])
    return keep


def merge_triangles(first: np.ndarray | None, second: np.ndarray) -> np.ndarray:
    return stack_triangle(np, first, second)


def stack_triangle(xp: Any, triangle: Any, piece: Any) -> Any:
    return xp.linalg.qr(piece if triangle is None else xp.concatenate([triangle, piece]), mode="r")


def triangle_of(context: Any, device: Device, block: Block, terms: Callable[..., Any]) -> np.ndarray:
    """The R of this block's weighted rows. R factors merge up the same tree as sums: a tall-skinny QR."""
    triangle = None
    for _, piece in lines(device, block, weight=terms(context, device, block)[1], least=4 * device.basis.size):
        triangle = stack_triangle(device.xp, triangle, piece)
    return on_host(triangle)


def whitened_gram(
    context: Any, device: Device, block: Block, terms: Callable[..., Any], whitener: np.ndarray
) -> np.ndarray:
    """The Gram of this block's weighted rows times `whitener`."""
    own, gram = device.put(whitener), device.xp.zeros((whitener.shape[1],) * 2)
    for _, piece in lines(device, block, weight=terms(context, device, block)[1], least=device.basis.size):
        white = piece @ own
        gram += white.T @ white
    return on_host(gram)


def from_triangle(triangle: np.ndarray, allowed: np.ndarray, floor: np.ndarray) -> Factor:
    """Factors the `allowed` columns, less any whose pivot is under `floor`."""
    size, norms = len(allowed), np.linalg.norm(triangle, axis=0)
    columns = np.flatnonzero(allowed & (norms > floor))
    upper = np.zeros((size, len(columns)))
    upper[: len(triangle)] = triangle[:, columns]
    upper, done = merge_triangles(None, upper), 0
    while len(small := np.flatnonzero(np.abs(upper.diagonal()[done:]) <= floor[columns[done:]])):
        done += small[0]
        _, upper = scipy.linalg.qr_delete(np.eye(len(upper)), upper, done, which="col", check_finite=False)
        upper, columns = upper[:-1], np.delete(columns, done)
    root = lapack.dtrtri(upper)[0] if len(columns) else np.zeros((0, 0))
    return Factor(np.isin(np.arange(size), columns), root, norms, by_qr=True)
