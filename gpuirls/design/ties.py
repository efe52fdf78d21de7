"""How the coefficients of K predictors, each of which has one for every column, follow from a model's parameters."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Tie(NamedTuple):
    """Some parameters are the coefficients of some of a predictor's columns. Its other coefficients are zero."""

    predictor: int
    columns: np.ndarray  # places among the layout's names
    parameters: np.ndarray  # one for each of those
    sign: float = 1.0


def tied(ties: list[Tie], predictors: int, columns: int, parameters: int) -> "csr_array":
    """The matrix T that gives the coefficients, predictor by predictor. Scores go back by T', and Grams by T'GT."""
    import scipy.sparse  # slow to load, and most fits never need it

    places = np.concatenate([tie.predictor * columns + tie.columns for tie in ties])
    signs = np.concatenate([np.full(len(tie.columns), tie.sign) for tie in ties])
    sources = np.concatenate([tie.parameters for tie in ties])
    return scipy.sparse.csr_array((signs, (places, sources)), shape=(predictors * columns, parameters))


def in_turn(columns: list[np.ndarray]) -> list[Tie]:
    """Each predictor has parameters of its own, for these columns, and they follow each other."""
    firsts = np.cumsum([0, *map(len, columns)])
    return [Tie(predictor, own, firsts[predictor] + np.arange(len(own))) for predictor, own in enumerate(columns)]
