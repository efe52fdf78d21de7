"""Factorizations of the Gram, which pass over dependent columns in R's way: the later of a set goes."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from gpuirls.backends.roots import InverseRoot, host_inverse_root

TRUSTED_INFLATION = 1e7  # Cholesky loses about this factor, which leaves standard errors eight digits
_SUSPECT_PIVOT = 1e-10  # a squared pivot under this share of its column's may be only rounding
_PANEL = 64  # columns that are updated by one matrix product


@dataclass(frozen=True)
class Factor:
    keep: np.ndarray  # a mask of the columns in use
    inverse_root: InverseRoot  # of the Gram of those columns
    norms: np.ndarray  # the square roots of the Gram's diagonal
    by_qr: bool = False

    @classmethod
    def of_nothing(cls, norms: np.ndarray) -> "Factor":
        """With no column in use."""
        return cls(np.zeros(len(norms), bool), InverseRoot(np.zeros((0, 0))), norms)

    @classmethod
    def of_identity(cls, keep: np.ndarray) -> "Factor":
        return cls(keep, InverseRoot(np.eye(int(keep.sum()))), np.ones(len(keep)))

    @property
    def root(self) -> np.ndarray:
        """On the host. It is upper triangular, and root @ root.T inverts the Gram."""
        return self.inverse_root.matrix

    @property
    def rank(self) -> int:
        return len(self.inverse_root.diagonal)

    def whiten(self, score: np.ndarray) -> np.ndarray:
        """Into coordinates in which the Gram is the identity. The squared length there is Newton's decrement."""
        return self.inverse_root.transposed_times(score[self.keep])

    def unwhiten(self, white: np.ndarray) -> np.ndarray:
        """From those coordinates to coefficients."""
        step = np.zeros((len(self.keep), *white.shape[1:]))
        step[self.keep] = self.inverse_root.times(white)
        return step

    def solve(self, score: np.ndarray) -> np.ndarray:
        return self.unwhiten(self.whiten(score))

    @property
    def full_root(self) -> np.ndarray:
        """`root`, with rows of zeros for the columns that are not in use."""
        full = np.zeros((len(self.keep), self.rank))
        full[self.keep] = self.root
        return full

    def null_vectors(self, gram: np.ndarray) -> np.ndarray:
        """For each column that is not in use: itself, less its regression on the others."""
        vectors = -self.unwhiten(self.root.T @ gram[np.ix_(self.keep, ~self.keep)])
        vectors[~self.keep] = np.eye(vectors.shape[1])
        return vectors

    @functools.cached_property
    def triangle(self) -> np.ndarray:
        """The R with R'R = the Gram. It has zeros in the columns that are not in use."""
        triangle = np.zeros((self.rank, len(self.keep)))
        triangle[:, self.keep] = lapack.dtrtri(self.root)[0] if self.rank else self.root
        return triangle

    def restricted(self, allowed: np.ndarray) -> "Factor":
        """The factor of fewer columns."""
        smaller = from_triangle(self.triangle, allowed & self.keep, np.zeros(len(allowed)))
        return Factor(smaller.keep, smaller.inverse_root, self.norms, self.by_qr)

    def scaled(self, gain: float) -> "Factor":
        """The factor of `gain` times the Gram."""
        return Factor(self.keep, self.inverse_root.divided_by(np.sqrt(gain)), self.norms * np.sqrt(gain), self.by_qr)

    @functools.cached_property
    def variances(self) -> np.ndarray:
        """The inverse's diagonal, for the columns in use."""
        return self.inverse_root.inverse_diagonal()

    @functools.cached_property
    def inflation(self) -> float:
        """The largest variance inflation factor, which measures the conditioning whatever the columns' units."""
        return float((self.variances * self.norms[self.keep] ** 2).max(initial=1.0))

    def is_doubtful(self, wanted: np.ndarray) -> bool:
        """Whether it has lost too many digits, or any of the `wanted` columns."""
        return self.inflation > TRUSTED_INFLATION or bool(np.count_nonzero(wanted > self.keep))

    @functools.cached_property
    def inverse(self) -> np.ndarray:
        """With zeros for the columns that are not in use."""
        inverse = self.inverse_root.inverse()
        if self.keep.all():
            return inverse
        full = np.zeros((len(self.keep), len(self.keep)))
        full[np.ix_(self.keep, self.keep)] = inverse
        return full


class Clustering(NamedTuple):
    """What a clustered covariance was made from."""

    counts: dict[str, int]  # the clusters of each way, by its name
    dispersion: float  # of the rows' scores. Independent rows would give about this times the identity as the meat.


class Sandwich(NamedTuple):
    """The covariance root @ meat @ root.T. Its parts keep the digits that an ill-conditioned product loses."""

    root: np.ndarray
    meat: np.ndarray
    df: int | None = None  # of the t law that tests use, where the number of clusters sets that
    clustering: Clustering | None = None

    def times(self, gain: float) -> "Sandwich":
        return self._replace(meat=gain * self.meat)


def least_squared_pivots(diagonal: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
    return np.maximum(_SUSPECT_PIVOT * diagonal, np.square(floor))


def cholesky(
    gram: np.ndarray,
    allowed: np.ndarray,
    floor: np.ndarray | float = 0.0,
    inverse_root: Callable[[np.ndarray], InverseRoot | None] = host_inverse_root,
) -> Factor:
    """Factors the `allowed` columns, less any whose pivot is under `floor` or lost in rounding."""
    diagonal = gram.diagonal()
    norms, least_squared_pivot = np.sqrt(np.abs(diagonal)), least_squared_pivots(diagonal, floor)
    keep = allowed & (diagonal > least_squared_pivot)
    while count := np.count_nonzero(keep):
        kept, least = gram if count == len(keep) else gram[np.ix_(keep, keep)], least_squared_pivot[keep]
        root = inverse_root(kept)  # its diagonal holds the pivots' inverses
        if root is not None and np.count_nonzero(root.diagonal**2 * least < 1) == count:
            return Factor(keep, root, norms)
        keep[keep] = independent = _independent_columns(kept, least)
        if independent.all():  # a pivot on the threshold: the two factorizations rounded it differently
            least_squared_pivot = 2 * least_squared_pivot
    return Factor.of_nothing(norms)


def _independent_columns(gram: np.ndarray, least_squared_pivot: np.ndarray) -> np.ndarray:
    """A blocked Cholesky in column order, which skips each pivot that is too small."""
    size = len(gram)
    lower, keep = np.zeros((size, size)), np.zeros(size, bool)
    for start in range(0, size, _PANEL):
        stop = min(start + _PANEL, size)
        panel = gram[start:, start:stop] - lower[start:, :start] @ lower[start:stop, :start].T
        for j in range(start, stop):
            column = panel[j - start :, j - start] - lower[j:, start:j] @ lower[j, start:j]
            if column[0] > least_squared_pivot[j]:
                keep[j], lower[j:, j] = True, column / np.sqrt(column[0])
    return keep


def from_triangle(triangle: np.ndarray, allowed: np.ndarray, floor: np.ndarray) -> Factor:
    """From the R of a QR factorization: the `allowed` columns, less any whose pivot is under `floor`."""
    size, norms = len(allowed), np.linalg.norm(triangle, axis=0)
    columns = np.flatnonzero(allowed & (norms > floor))
    upper = np.zeros((size, len(columns)))  # R is short if there are fewer rows than columns
    upper[: len(triangle)] = triangle[:, columns]
    upper, checked = np.asarray(np.linalg.qr(upper, mode="r")), 0
    while len(small := np.flatnonzero(np.abs(upper.diagonal()[checked:]) <= floor[columns[checked:]])):
        checked += small[0]
        _, upper = scipy.linalg.qr_delete(np.eye(len(upper)), upper, checked, which="col", check_finite=False)
        upper, columns = upper[:-1], np.delete(columns, checked)
    root = lapack.dtrtri(upper)[0] if len(columns) else np.zeros((0, 0))
    return Factor(np.isin(np.arange(size), columns), InverseRoot(root), norms, by_qr=True)
