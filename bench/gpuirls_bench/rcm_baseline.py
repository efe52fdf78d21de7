"""The paper's own method, compiled: the explicit O(n k^2) mixture, forward differences, and L-BFGS."""

import math

import numba
import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, gammaln


@numba.njit
def _mixture(counts: np.ndarray, pi: np.ndarray, rho: np.ndarray) -> float:
    """Equation 3 without its factorials: for every row, the multinomial density under each leader."""
    total, terms = 0.0, np.empty(len(pi))
    for i in range(len(counts)):
        for leader in range(len(pi)):
            terms[leader] = math.log(pi[leader])
            for j in range(len(pi)):
                terms[leader] += counts[i, j] * math.log((1 - rho[i]) * pi[j] + (rho[i] if j == leader else 0.0))
        total += terms.max() + math.log(np.exp(terms - terms.max()).sum())
    return total


def fit(counts: np.ndarray, x: np.ndarray | None = None) -> float:
    """The maximized log-likelihood, from the paper's start of equal shares and rho = 1/2."""
    counts, k = counts.astype(float), counts.shape[1]
    design = np.ones((len(counts), 1)) if x is None else np.column_stack([np.ones(len(x)), x])

    def loss(theta: np.ndarray) -> float:
        shares = expit(theta[:k])
        return -_mixture(counts, shares / shares.sum(), np.minimum(expit(design @ theta[k:]), 1 - 1e-15))

    def gradient(theta: np.ndarray) -> np.ndarray:
        return np.array([(loss(theta + step) - loss(theta)) / 1e-8 for step in 1e-8 * np.eye(len(theta))])

    start = np.append(np.full(k, -math.log(k - 1)), np.zeros(design.shape[1]))
    found = minimize(loss, start, jac=gradient, method="L-BFGS-B", options={"ftol": 1e-7})
    return float(gammaln(counts.sum(axis=1) + 1).sum() - gammaln(counts + 1).sum() - found.fun)
