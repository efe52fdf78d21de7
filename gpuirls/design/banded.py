"""Symmetric banded weight matrices."""

from typing import Any

import numpy as np

from gpuirls.arrays import Array, on_host
from gpuirls.errors import DataError


class Banded:
    """A symmetric weight matrix W, given by its main diagonal and those beside it.

    `diagonals[k][i]` is W[i, i + k], as in SciPy's lower banded form. A diagonal has n - k entries, or n, or is one
    number. On several ranks each gives n entries for its own n rows, and the last k couple them to the next rank's.
    """

    def __init__(self, diagonals: Any) -> None:
        try:
            self.diagonals = tuple(
                np.array(on_host(d) if hasattr(d, "get") and hasattr(d, "device") else d, float) for d in diagonals
            )
        except (TypeError, ValueError):
            raise DataError("Banded takes a list of diagonals, the main one first.") from None
        if not self.diagonals or any(d.ndim > 1 for d in self.diagonals):
            raise DataError("Banded takes a list of diagonals, the main one first.")

    @classmethod
    def from_matrix(cls, matrix: Any) -> "Banded":
        """From a dense or SciPy sparse symmetric matrix."""
        import scipy.sparse

        entries = scipy.sparse.coo_array(matrix)
        if entries.shape[0] != entries.shape[1] or abs(entries - entries.T).max() > 1e-12 * abs(entries).max():
            raise DataError("A weight matrix must be square and symmetric.")
        return cls([entries.diagonal(k) for k in range(np.abs(entries.row - entries.col).max(initial=0) + 1)])

    def table(self, rows: int, following: int = 0) -> np.ndarray:
        """A row for each diagonal, `rows` long. `following` rows come after these, on later ranks."""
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
    """W times the matrix, leaving out any coupling to rows past its end."""
    out = table[0][:, None] * matrix
    for k in range(1, min(len(table), len(matrix))):
        out[:-k] += table[k, :-k][:, None] * matrix[k:]
        out[k:] += table[k, :-k][:, None] * matrix[:-k]
    return out
