"""The inverse of a Gram's triangular factor, with the products that a solver needs of it."""

import numpy as np
from scipy.linalg import lapack

from gpuirls.arrays import Array

LARGE_SYSTEM = 256  # columns. From here, p x p algebra repays its trip to a GPU, or waking the host's threads.


class InverseRoot:
    """An upper triangular R for which R R' inverts a Gram. This one is in the host's memory."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._matrix = matrix

    @property
    def matrix(self) -> np.ndarray:
        """On the host."""
        return self._matrix

    @property
    def diagonal(self) -> np.ndarray:
        return self.matrix.diagonal()

    def times(self, columns: np.ndarray) -> np.ndarray:
        return self.matrix @ columns

    def transposed_times(self, vector: np.ndarray) -> np.ndarray:
        return vector @ self.matrix

    def divided_by(self, divisor: float) -> "InverseRoot":
        return InverseRoot(self.matrix / divisor)

    def inverse_diagonal(self) -> np.ndarray:
        """The diagonal of R R'."""
        return np.einsum("ij,ij->i", self.matrix, self.matrix)

    def inverse(self) -> np.ndarray:
        """R R'"""
        upper = lapack.dlauum(self.matrix)[0] if self.matrix.size else self.matrix
        inverse = upper + upper.T
        np.fill_diagonal(inverse, upper.diagonal())
        return inverse


def congruence(outer: Array, inner: Array) -> Array:
    return outer.T @ inner @ outer


def host_inverse_root(gram: np.ndarray) -> InverseRoot | None:
    """By Cholesky's method, or None if that fails."""
    root, failed = lapack.dpotrf(gram.T, clean=True)
    return None if failed else InverseRoot(lapack.dtrtri(root, overwrite_c=True)[0])
