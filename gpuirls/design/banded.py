"""Symmetric banded weight matrices."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from gpuirls.arrays import Array, on_host
from gpuirls.errors import DataError

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix

_ASYMMETRY_ALLOWED = 1e-12  # of the largest entry: a computed inverse is symmetric only to within rounding


def _host_floats(diagonal: Array) -> np.ndarray:
    is_on_gpu = hasattr(diagonal, "get") and hasattr(diagonal, "device")
    return np.array(on_host(diagonal) if is_on_gpu else diagonal, float)


class Banded:
    """A symmetric weight matrix W, given by its main diagonal and those beside it.

    Pass it as `weights=` to `wls` or `irls`, where neighbouring rows have correlated errors.

    Parameters
    ----------
    diagonals : sequence of array_like or float
        The main diagonal first: `diagonals[k][i]` is W[i, i + k], as in SciPy's lower banded form. For n rows, diagonal
        k has n - k entries, or n, or is one number. On several ranks each gives n entries for its own n rows, and the
        last k couple them to the next rank's.

    Attributes
    ----------
    diagonals : tuple of ndarray
        The diagonals, as floats.

    Examples
    --------
    Away from its first and last rows, the inverse covariance of AR(1) errors has 1 + rho^2 on its main diagonal and
    -rho beside it. For rho = 0.5:

    >>> import gpuirls
    >>> weights = gpuirls.Banded([[1, 1.25, 1.25, 1], -0.5])
    >>> gpuirls.wls("y ~ x", {"x": [1, 2, 3, 4], "y": [2, 4, 5, 9]}, weights=weights).params.round(3).tolist()
    [-0.559, 2.29]
    """

    def __init__(self, diagonals: Iterable[ArrayLike]) -> None:
        try:
            self.diagonals = tuple(map(_host_floats, diagonals))
        except (TypeError, ValueError):
            self.diagonals = ()
        if not self.diagonals or any(diagonal.ndim > 1 for diagonal in self.diagonals):
            raise DataError("Banded takes a list of diagonals, the main one first.")

    @classmethod
    def from_matrix(cls, matrix: "ArrayLike | sparray | spmatrix") -> "Banded":
        """Take the diagonals of a whole matrix.

        Parameters
        ----------
        matrix : array_like or sparse matrix of shape (n, n)
            A symmetric matrix.

        Returns
        -------
        Banded
            Its diagonals, as far out as the last that has an entry.

        Examples
        --------
        >>> import numpy as np
        >>> import gpuirls
        >>> gpuirls.Banded.from_matrix(np.array([[2, -1, 0], [-1, 3, -1], [0, -1, 2]])).diagonals
        (array([2., 3., 2.]), array([-1., -1.]))
        """
        import scipy.sparse  # slow to load, and dense fits never need it

        entries = scipy.sparse.coo_array(matrix)
        rows, columns = entries.shape
        if rows != columns or abs(entries - entries.T).max() > _ASYMMETRY_ALLOWED * abs(entries).max():
            raise DataError("A weight matrix must be square and symmetric.")
        bandwidth = np.abs(entries.row - entries.col).max(initial=0)
        return cls([entries.diagonal(k) for k in range(bandwidth + 1)])

    def table(self, rows: int, following: int = 0) -> np.ndarray:
        """Write the diagonals out in full, in the form that a fit uses.

        Parameters
        ----------
        rows : int
            How many rows of data this rank has.
        following : int, default 0
            How many come after them, on later ranks.

        Returns
        -------
        ndarray of shape (len(diagonals), rows)
            Entry [k, i] is W[i, i + k], or 0 where row i + k is past the end of the data.

        Examples
        --------
        >>> import gpuirls
        >>> gpuirls.Banded([2, -1]).table(3).tolist()
        [[2.0, 2.0, 2.0], [-1.0, -1.0, 0.0]]
        """
        table = np.zeros((len(self.diagonals), rows))
        for k, diagonal in enumerate(self.diagonals):
            needed = max(min(rows, rows + following - k), 0)
            if diagonal.ndim and len(diagonal) not in (rows, needed):
                raise DataError(
                    f"Diagonal {k} of the weights has {len(diagonal):,} entries, but these {rows:,} rows need {needed:,}."
                )
            table[k, :needed] = diagonal[:needed] if diagonal.ndim else diagonal
        return table


def multiply(table: Array, matrix: Array) -> Array:
    """W M, for W as `Banded.table` gives it, leaving out any coupling to rows past the end of M.

    (W M)[i] = W[i, i] M[i] + sum over k >= 1 of (W[i, i + k] M[i + k] + W[i - k, i] M[i - k])
    """
    product = table[0][:, None] * matrix
    for k in range(1, min(len(table), len(matrix))):
        diagonal = table[k, :-k][:, None]
        product[:-k] += diagonal * matrix[k:]
        product[k:] += diagonal * matrix[:-k]
    return product
