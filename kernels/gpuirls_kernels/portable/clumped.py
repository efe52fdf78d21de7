"""The random-clumped multinomial's likelihood and its first two derivatives, in O(k) a row.

With odds o = rho / (1 - rho), a row's log-likelihood is a constant + sum(t log pi) - m log(1 + o) + logsumexp(a), where
a_j = log pi_j + t_j log1p(o / pi_j) stands for category j being the leader.
"""

import math
from collections.abc import Callable

from gpuirls_kernels.code import F64
from gpuirls_kernels.primitives import exp, log, log1p, worker, workers
from gpuirls_kernels.rows.links import logit_tails


def terms() -> Callable[..., None]:
    """Derivatives in log pi and in logit rho, of all but the terms that are linear in the counts.

    A row of x is k counts, then covariates. For row i, counted from `base`, `slope` gets the gradient in log pi, `own`
    the diagonal part of the Hessian, `cross` its part across to logit rho, and `scalars` the value and its two
    derivatives in logit rho.
    """

    def kernel(
        start: int, stop: int, x: F64, down: int, k: int, covariates: int, log_pi: F64, inverse_pi: F64, beta: F64,
        base: int, slope: F64, own: F64, cross: F64, scalars: F64,
    ) -> None:  # fmt: skip
        for i in range(start + worker(), stop, workers()):
            row, out, logit = i * down, (i - base) * k, beta[0]
            for j in range(covariates):
                logit += beta[1 + j] * x[row + k + j]
            logit = min(logit, 300.0)
            _, log_rest, rest, rho = logit_tails(logit)
            odds = exp(logit)
            for j in range(k):
                slope[out + j] = log_pi[j] + x[row + j] * log1p(odds * inverse_pi[j])
            largest, m = -math.inf, 0.0
            for j in range(k):
                largest, m = max(largest, slope[out + j]), m + x[row + j]
            for j in range(k):
                ratio = odds * inverse_pi[j]
                apart = 1.0 / (1.0 + ratio)
                slope[out + j], cross[out + j] = exp(max(slope[out + j] - largest, -300.0)), x[row + j] * ratio * apart
                own[out + j] = cross[out + j] * apart
            # Under each leader, `cross` now holds its expected followers and `own` their variance.
            total = mean = 0.0
            for j in range(k):
                total, mean = total + slope[out + j], mean + slope[out + j] * cross[out + j]
            mean, spread = mean / total, 0.0
            for j in range(k):
                spread += slope[out + j] * (own[out + j] + (cross[out + j] - mean) ** 2)
            share = 1.0 / total
            for j in range(k):
                chance, followers, variance = slope[out + j] * share, cross[out + j], own[out + j]
                slope[out + j] = chance * (1.0 - followers)
                own[out + j] = chance * (variance + (1.0 - followers) ** 2)
                cross[out + j] = chance * ((1.0 - followers) * (followers - mean) - variance)
            at = 3 * (i - base)
            scalars[at], scalars[at + 1] = m * log_rest + largest + log(total), mean - m * rho
            scalars[at + 2] = spread * share - m * rho * rest

    return kernel
