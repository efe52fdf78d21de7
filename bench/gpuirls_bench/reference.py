"""Answers to judge the contenders by, in plain NumPy: one more exact Newton step from an answer that is already close."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit, softmax

from gpuirls_bench.simulate import POWERS

_PIECE_CELLS = 2**22  # X is copied a piece at a time, as it may fill most of the memory


def _gram(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """X'WX, for X with a first column of ones, and weights that are not negative."""
    size = x.shape[1] + 1
    gram = np.zeros((size, size))
    for rows in _pieces(len(x), _PIECE_CELLS // size):
        weighted = np.column_stack([np.ones(len(x[rows])), x[rows]]) * np.sqrt(weights[rows, None])
        gram += weighted.T @ weighted
    return gram


def _pieces(rows: int, length: int) -> Iterator[slice]:
    return (slice(start, start + length) for start in range(0, rows, length))


def _score(x: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """X'r, for X with a first column of ones."""
    return np.append(residuals.sum(), residuals @ x)


def newton_step(
    x: np.ndarray, y: np.ndarray, params: np.ndarray, family: str, offset: np.ndarray | float = 0.0
) -> np.ndarray:
    """b + (X'WX)^-1 X's. The logistic model has s = y - mu and W = mu (1 - mu).

    Under the log link, with a variance of mu^p, s = (y - mu) mu^(1 - p) and W = mu^(2 - p) + (p - 1) s.
    """
    eta = params[0] + x @ params[1:] + offset
    if family == "binomial":
        mu = expit(eta)
        scores, weights = y - mu, mu * (1 - mu)
    else:
        mu, power = np.exp(eta), POWERS[family]
        scores = (y - mu) * mu ** (1 - power)
        weights = np.maximum(mu ** (2 - power) + (power - 1) * scores, 0.0)
    return params + np.linalg.solve(_gram(x, weights), _score(x, scores))


def multinomial_newton_step(x: np.ndarray, y: np.ndarray, params: np.ndarray) -> np.ndarray:
    """b + H^-1 g, where `params` has the coefficients of each class but class 0, one class after another.

    With p the probabilities, g[a] = X'([y = a] - p[a]) and H[a, b] = X' diag(p[a] ([a = b] - p[b])) X.
    """
    by_class = params.reshape(-1, x.shape[1] + 1)
    eta = np.column_stack([np.zeros(len(x)), by_class[:, 0] + x @ by_class[:, 1:].T])
    p = softmax(eta, axis=1).T
    classes = range(1, len(p))
    blocks = {}
    for a in classes:
        blocks[a, a] = _gram(x, p[a] * (1 - p[a]))
        for b in range(1, a):
            blocks[a, b] = blocks[b, a] = -_gram(x, p[a] * p[b])
    hessian = np.block([[blocks[a, b] for b in classes] for a in classes])
    gradient = np.concatenate([_score(x, (y == a) - p[a]) for a in classes])
    return params + np.linalg.solve(hessian, gradient)
