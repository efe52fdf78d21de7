"""The covariance of a fit's coefficients, in the form that keeps its digits.

The solver centres the columns, x_c = x - shift, which leaves the slopes alone and moves the intercept. So the user's
coefficients are b = T b_c, where T subtracts shift' b_c from the intercept, and their covariance is V = T V_c T'.
V_c is what a fit holds: x' V x would lose most of its digits on a column that lies far from zero, such as a date.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from gpuirls import resources
from gpuirls.errors import DataError

NO_VARIANCE = 1e-12  # of the largest eigenvalue or singular value: below it, a direction is rounding
_USABLE_SHARE = 1 / 2  # of the memory


@contextlib.contextmanager
def within_memory(cells: int, what: str, advice: str) -> Iterator[None]:
    """Refuses work on so many numbers if the machine cannot hold them, or if an allocation then fails."""
    size = cells * np.dtype(float).itemsize
    refusal = f"{what} would take {resources.format_bytes(size)}, which is more memory than is free. {advice}"
    if size > _USABLE_SHARE * resources.memory():
        raise DataError(refusal)
    try:
        yield
    except MemoryError:  # as under ulimit, or beside other work
        raise DataError(refusal) from None


class Symmetric(NamedTuple):
    """The matrix M = root @ meat @ root.T + diag(diagonal), where an absent root or meat is the identity.

    A well-conditioned matrix is held whole, as `meat`. An ill-conditioned one is held in factors, because their product
    has the square of the root's condition number. So is one with a large factor, whose levels make the diagonal.
    """

    root: np.ndarray | None = None
    meat: np.ndarray | None = None
    diagonal: np.ndarray | None = None  # it needs a root, and is zero for an intercept and for a centred column

    def quadratic_forms(self, rows: np.ndarray) -> np.ndarray:
        """x' M x for each row x."""
        outer = rows if self.root is None else rows @ self.root
        inner = outer if self.meat is None else outer @ self.meat
        own = 0.0 if self.diagonal is None else np.square(rows) @ self.diagonal
        return np.maximum(np.einsum("ij,ij->i", inner, outer) + own, 0.0)

    def whole_root(self) -> np.ndarray | None:
        """An A with A A' = M, if M has no diagonal part and Cholesky can factor the meat."""
        if self.diagonal is not None or self.meat is None:
            return self.root if self.diagonal is None else None
        used = self.meat.diagonal() != 0  # not aliased
        lower, failed = scipy.linalg.lapack.dpotrf(self.meat[np.ix_(used, used)], lower=True, clean=True)
        if failed or not np.isfinite(lower).all():
            return None
        return (np.eye(len(used)) if self.root is None else self.root)[:, used] @ lower


@dataclass(frozen=True)
class Covariance:
    """V_c = gain * centred. The coefficients are one block for each linear predictor, all centred at `shift`."""

    centred: Symmetric
    gain: float  # the dispersion, where `centred` is the inverse Gram
    shift: np.ndarray  # as long as one block; all zero if the block has no intercept
    known: np.ndarray  # a mask of the coefficients that have a standard error

    def variances(self, centred_rows: np.ndarray) -> np.ndarray:
        """The variance of x' b for each row x, which is given as x - shift."""
        return self.gain * self.centred.quadratic_forms(centred_rows)

    def diagonal(self) -> np.ndarray:
        """V's, which a fit with a large factor has without V."""
        root, meat, diagonal = self.centred
        if root is None:
            return self.matrix().diagonal()
        root = root.copy()
        self._uncentre(root)
        variances = np.einsum("ij,ij->i", root if meat is None else root @ meat, root)
        return np.where(self.known, self.gain * (variances if diagonal is None else variances + diagonal), np.nan)

    def matrix(self) -> np.ndarray:
        """V, as a new array. Rows and columns are NaN where there is no standard error."""
        size = len(self.known)
        advice = "bse, conf_int, predict_interval, and wald_test of some coefficients, do not need it whole."
        with within_memory(size**2, f"The covariance of {size:,} coefficients", advice):
            return self._whole()

    def _whole(self) -> np.ndarray:
        root, meat, diagonal = self.centred
        if root is None:
            assert meat is not None
            cov = self.gain * meat
            self._uncentre(cov)
            self._uncentre(cov.T)
        else:
            root = root.copy()
            self._uncentre(root)
            left = root * self.gain if meat is None else root @ (self.gain * meat)
            cov = left @ root.T
            if diagonal is not None:
                cov[np.diag_indices(len(cov))] += self.gain * diagonal
        cov[~self.known] = np.nan
        cov[:, ~self.known] = np.nan
        return cov

    def root_for(self, combinations: np.ndarray) -> np.ndarray:
        """A with A A' = R V R', for the matrix R of `combinations`. It has a column for each direction that varies.

        That product is never formed. With R V R' = B M B' and B' = Q U, only Q' M Q is decomposed, and it is no worse
        conditioned than M.
        """
        outer, meat = self._sandwich_for(combinations)
        directions, triangle = np.linalg.qr(outer.T)
        variances, axes = np.linalg.eigh(directions.T @ meat @ directions)
        varies = variances > NO_VARIANCE * meat.diagonal().max()
        return triangle.T @ axes[:, varies] * np.sqrt(variances[varies])

    def _sandwich_for(self, combinations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B and M with B M B' = R V R'. M is free of the columns' units, so that one tolerance suits all of it."""
        centred = combinations.copy()  # R T
        for block in self._blocks():
            centred[:, block] -= np.outer(combinations[:, block.start], self.shift)

        root, meat, diagonal = self.centred
        if root is not None and diagonal is not None:
            used = centred.any(axis=0)
            own = centred[:, used] * np.sqrt(diagonal[used])
            return np.hstack([centred @ root, own]), self.gain * scipy.linalg.block_diag(meat, np.eye(own.shape[1]))
        if root is not None:
            return centred @ root, self.gain * (np.eye(root.shape[1]) if meat is None else meat)
        assert meat is not None
        used = centred.any(axis=0)
        cov = self.gain * meat[np.ix_(used, used)]
        errors = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1.0))
        return centred[:, used] * errors, cov / errors / errors[:, None]

    def _blocks(self) -> list[slice]:
        width = len(self.shift)
        return [slice(start, start + width) for start in range(0, len(self.known), width or 1)]

    def _uncentre(self, matrix: np.ndarray) -> None:
        """Multiplies by T from the left, in place. A block's intercept is its first row."""
        for block in self._blocks():
            matrix[block.start] -= self.shift @ matrix[block]
