"""Coordinate descent on a Gram. It is as small as the Gram, so it runs where the solver does."""

import math
from collections.abc import Callable

from gpuirls_kernels.code import F64
from gpuirls_kernels.cpu.simd import advance


def cycles() -> Callable[..., None]:
    """Updates `beta` and its `score` in place, until a cycle gains less than `enough`. Stores that cycle's gain."""

    def kernel(
        size: int, gram: F64, l1: F64, l2: F64, beta: F64, score: F64, most: int, enough: float, gain: F64
    ) -> None:
        for _ in range(most):
            gain[0] = 0.0
            for j in range(size):
                column = advance(gram, j * size)
                pull, bend = score[j] + column[j] * beta[j], column[j] + l2[j]
                value = math.copysign(abs(pull) - l1[j], pull) / bend if abs(pull) > l1[j] and bend > 0.0 else 0.0
                change = value - beta[j]
                if change != 0.0:
                    beta[j] = value
                    gain[0] += bend * change * change
                    for i in range(size):
                        score[i] -= column[i] * change
            if gain[0] <= enough:
                break

    return kernel
