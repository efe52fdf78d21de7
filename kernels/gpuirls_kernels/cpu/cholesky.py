"""Factoring many small Grams in one call."""

import math

from gpuirls_kernels.arguments import F64
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.primitives import advance


@factory
def inverse_roots() -> Kernel:
    """For each of `count` Grams, the upper triangular R with R R' its inverse, by Cholesky's method.

    A column whose squared pivot is not above its `least` is passed over, and its row and column of R stay zero.
    `lower` has room for one factor.
    """

    def kernel(count: int, size: int, grams: F64, least: F64, lower: F64, roots: F64) -> None:
        for member in range(count):
            gram, root = advance(grams, member * size * size), advance(roots, member * size * size)
            for j in range(size):
                line, squared_pivot = advance(lower, j * size), gram[j * size + j]
                for a in range(j):
                    rest = gram[j * size + a]
                    for b in range(a):
                        rest -= line[b] * lower[a * size + b]
                    line[a] = rest * root[a * size + a]
                    squared_pivot -= line[a] * line[a]
                if squared_pivot > least[member * size + j]:
                    root[j * size + j] = inverse = 1.0 / math.sqrt(squared_pivot)
                    for a in range(j):
                        total = 0.0
                        for b in range(a, j):
                            total += root[a * size + b] * line[b]
                        root[a * size + j] = -total * inverse

    return kernel
