"""Coordinate descent on a Gram. It is as small as the Gram, so it runs where the solver does."""

import math
from typing import NamedTuple

from gpuirls_kernels.arguments import F64
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.primitives import advance


class Quadratic(NamedTuple):
    size: int
    gram: F64
    beta: F64
    score: F64  # the negative gradient at `beta`


@factory
def cycles() -> Kernel:
    """Minimizes the quadratic plus sum(l1 |beta| + l2 beta^2 / 2) in place, one coordinate at a time:

    beta_j = soft_threshold(score_j + G_jj beta_j, l1_j) / (G_jj + l2_j)

    It stops once a cycle gains no more than `enough`, and leaves the last cycle's gain in `gain`.
    """

    def kernel(quadratic: Quadratic, l1: F64, l2: F64, most_cycles: int, enough: float, gain: F64) -> None:
        size, gram, beta, score = quadratic
        for _ in range(most_cycles):
            gain[0] = 0.0
            for j in range(size):
                column = advance(gram, j * size)
                pull, curvature = score[j] + column[j] * beta[j], column[j] + l2[j]
                active = abs(pull) > l1[j] and curvature > 0.0
                value = math.copysign(abs(pull) - l1[j], pull) / curvature if active else 0.0
                change = value - beta[j]
                if change != 0.0:
                    beta[j] = value
                    gain[0] += curvature * change * change
                    for i in range(size):
                        score[i] -= column[i] * change
            if gain[0] <= enough:
                break

    return kernel
