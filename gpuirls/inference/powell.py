"""The covariance of a quantile fit: Powell's kernel sandwich, as in quantreg's se = "ker".

    V = tau (1 - tau) H^-1 X'X H^-1,    H = X' diag(phi(r / h) / h) X

for the residuals r, the normal density phi and the bandwidth h. Weights multiply the rows of X and r. A robust or clustered
covariance has the products of the scores (tau - 1[r < 0]) x between the two H^-1, as in Parente and Santos Silva (2016).
"""

from typing import Any

import numpy as np
from scipy.special import ndtri

from gpuirls.backends.request import Gram, Request, Sums
from gpuirls.engine.engine import Engine
from gpuirls.engine.median import Bracket, order_statistics
from gpuirls.inference.sandwich import CovarianceType, sandwich
from gpuirls.solvers.factor import Sandwich
from gpuirls.solvers.problem import Problem
from gpuirls.solvers.qr import RowTerms, whitened_gram
from gpuirls_kernels.rows import lp

_CONFIDENCE = 0.975  # of the intervals for which Hall and Sheather's bandwidth is best
_NORMAL_IQR = 1.34  # in standard deviations, rounded as in quantreg
_LIFT = 4  # root mean squares. By Chebyshev's inequality, both quartiles lie less far below zero.
_ON_THE_FIT = 1e-7  # of the bandwidth: a residual within this is rounding, or the solver's last error
_TIED = 1e-12  # a bandwidth under this share of the residuals is rounding


def kernel_sandwich(linear: Problem, beta: np.ndarray, tau: float, errors: CovarianceType) -> Sandwich | np.ndarray:
    engine, request = linear.engine, Request(lp.check(), beta, lp.Quantile(tau), Gram.EXACT)
    sums = engine.sweep(request)
    lift = _LIFT * np.sqrt(sums.own.second_moment / sums.count)
    half_width = _hall_sheather(tau, sums.count)
    bandwidth = (ndtri(tau + half_width) - ndtri(tau - half_width)) * _robust_deviation(engine, beta, sums, lift)

    density = linear.auxiliary(lp.kernel_curvature(), lp.Bandwidth(bandwidth))
    if not bandwidth > _TIED * lift or not (point := density.evaluate(beta, Gram.EXACT)).valid:
        engine.warn(UserWarning("Most residuals are tied, so their density and the standard errors are undefined."))
        return np.full((len(beta), len(beta)), np.nan)
    bread = density.factorize(point)
    if errors.kind != "model":
        rounded = lp.RoundedQuantile(tau, _ON_THE_FIT * bandwidth / (sums.own.total_weight / sums.count))
        return sandwich(engine, errors, RowTerms(Request(lp.check_score(), beta, rounded)), bread, sums.count)
    root = bread.full_root
    meat = engine.each(whitened_gram, RowTerms(request), root) if bread.by_qr else root.T @ sums.known_gram @ root
    return Sandwich(root, meat)


def _hall_sheather(tau: float, count: float) -> float:
    """In probability: (1.5 z_c^2 phi(z)^2 / ((2 z^2 + 1) n))^(1/3), for the normal quantile z of tau."""
    z = ndtri(tau)
    squared_density = np.exp(-z * z) / (2 * np.pi)
    half_width = (1.5 * ndtri(_CONFIDENCE) ** 2 * squared_density / (2 * z * z + 1) / count) ** (1 / 3)
    while not half_width < tau < 1 - half_width:
        half_width /= 2
    return half_width


def _robust_deviation(engine: Engine, beta: np.ndarray, sums: Sums[Any], lift: float) -> float:
    """The smaller of the residuals' standard deviation, and that which their quartiles give."""
    count = sums.count
    request: Request[Any] = Request(lp.lifted_residual(), beta, lp.Lift(lift))

    def lifted_quantile(share: float) -> float:
        lower, upper = order_statistics(engine, request, share, Bracket.of(lift / 2, 2 * lift))
        return lower + (upper - lower) * (share * (count - 1) % 1)

    variance = max(sums.own.second_moment - sums.own.first_moment**2 / count, 0.0) / max(count - 1, 1)
    return min(np.sqrt(variance), (lifted_quantile(0.75) - lifted_quantile(0.25)) / _NORMAL_IQR)
