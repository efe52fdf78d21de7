"""The paper's own method, compiled: the explicit O(n k^2) mixture, forward differences, and L-BFGS."""

import math

import numba
import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, gammaln

_DIFFERENCE_STEP = 1e-8  # about the root of the machine's precision
_LARGEST_RHO = 1 - 1e-15  # at 1, every category but the leader would have a probability of zero
_LOSS_TOLERANCE = 1e-7  # L-BFGS stops when a step gains less than this share of the loss


@numba.njit
def _mixture(counts: np.ndarray, pi: np.ndarray, rho: np.ndarray) -> float:
    """Equation 3 without its factorials: for every row, the multinomial density under each leader.

    sum over rows of log sum over leaders l of pi[l] prod over j of ((1 - rho) pi[j] + rho [j = l])^counts[j]
    """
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
        """theta is the logits of k shares, before they are made to sum to 1, and then the coefficients of logit(rho)."""
        shares = expit(theta[:k])
        return -_mixture(counts, shares / shares.sum(), np.minimum(expit(design @ theta[k:]), _LARGEST_RHO))

    def gradient(theta: np.ndarray) -> np.ndarray:
        steps = _DIFFERENCE_STEP * np.eye(len(theta))
        return np.array([(loss(theta + step) - loss(theta)) / _DIFFERENCE_STEP for step in steps])

    start = np.append(np.full(k, -math.log(k - 1)), np.zeros(design.shape[1]))
    found = minimize(loss, start, jac=gradient, method="L-BFGS-B", options={"ftol": _LOSS_TOLERANCE})
    return float(gammaln(counts.sum(axis=1) + 1).sum() - gammaln(counts + 1).sum() - found.fun)
