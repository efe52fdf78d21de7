"""Coordinate descent on a quadratic plus sum(l1 |beta| + l2 beta^2 / 2). It runs where the solver does.

Both kernels cycle over the `chosen` coordinates, and keep an image of the step so far, from which a score follows.
They leave the last cycle's gain in `gain`, and stop once that is no more than `enough`.
"""

import math
from typing import NamedTuple

import numpy as np

from gpuirls_kernels.arguments import F64, I64, Real
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.cpu.vectors import add_in_any_order, use_wide_vectors
from gpuirls_kernels.primitives import advance, load_or


class Coordinates(NamedTuple):
    size: int  # of `chosen`
    chosen: I64
    beta: F64
    score: F64  # the quadratic's negative gradient, before any step
    diagonal: F64  # of its Gram
    l1: F64
    l2: F64
    lower: F64 = None  # null, where there are no bounds
    upper: F64 = None


class Cycles(NamedTuple):
    most: int
    enough: float
    gain: F64


def _move(own: Coordinates, j: int, score: float, gain: F64) -> float:
    """beta_j = soft_threshold(score + G_jj beta_j, l1_j) / (G_jj + l2_j), within its bounds. It gives the change."""
    pull, curvature = score + own.diagonal[j] * own.beta[j], own.diagonal[j] + own.l2[j]
    active = abs(pull) > own.l1[j] and curvature > 0.0
    value = math.copysign(abs(pull) - own.l1[j], pull) / curvature if active else 0.0
    value = min(max(value, load_or(own.lower, j, -math.inf)), load_or(own.upper, j, math.inf))
    change, own.beta[j] = value - own.beta[j], value
    gain[0] += curvature * change * change
    return change


@factory
def on_gram() -> Kernel:
    """The image of a step d is G d."""

    def kernel(own: Coordinates, cycles: Cycles, size: int, gram: F64, image: F64) -> None:
        for _ in range(cycles.most):
            cycles.gain[0] = 0.0
            for place in range(own.size):
                j = own.chosen[place]
                change, column = _move(own, j, own.score[j] - image[j], cycles.gain), advance(gram, j * size)
                for i in range(size if change != 0.0 else 0):
                    image[i] += column[i] * change
            if cycles.gain[0] <= cycles.enough:
                break

    return kernel


@factory
def on_columns() -> Kernel:
    """The image of a step d is W X d, for float32 columns and weights, with G = X'WX.

    One column's change is added while the next is read, so that the arithmetic hides the wait for memory.
    """

    def kernel(own: Coordinates, cycles: Cycles, rows: int, columns: Real, weight: Real, image: Real) -> None:
        use_wide_vectors()
        last, change = columns, np.float32(0.0)
        for _ in range(cycles.most):
            cycles.gain[0] = 0.0
            for place in range(own.size):
                j, product = own.chosen[place], np.float32(0.0)
                column = advance(columns, j * rows)
                for i in range(rows):
                    image[i] = updated = image[i] + change * weight[i] * last[i]
                    product = add_in_any_order(product, column[i] * updated)
                last, change = column, np.float32(_move(own, j, own.score[j] - product, cycles.gain))
            if cycles.gain[0] <= cycles.enough:
                break
        for i in range(rows):
            image[i] += change * weight[i] * last[i]

    return kernel
