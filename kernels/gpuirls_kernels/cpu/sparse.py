"""The sparse columns' share of a block. They follow the tile's `width` columns in the score and the Gram."""

from collections.abc import Callable

from ..code import F64, I32, I64
from ..primitives import is_null, load_or, row_entries
from .simd import LANES, fma, load, splat, store


def predict() -> Callable[..., None]:
    def kernel(first: int, rows: int, indptr: I64, slots: int, indices: I32, values: F64, beta: F64, eta: F64) -> None:
        for i in range(rows):
            begin, end = row_entries(indptr, slots, first + i)
            partial = 0.0
            for e in range(begin, end):
                partial += beta[indices[e]] * load_or(values, e, 1.0)
            eta[i] += partial

    return kernel


def accumulate() -> Callable[..., None]:
    def kernel(
        first: int, rows: int, indptr: I64, slots: int, indices: I32, values: F64, tile: F64, width: int, stride: int,
        score: F64, curvature: F64, score_sum: F64, gram: F64, step: int,
    ) -> None:  # fmt: skip
        for i in range(rows):
            begin, end = row_entries(indptr, slots, first + i)
            for e in range(begin, end):
                column, value = width + indices[e], load_or(values, e, 1.0)
                score_sum[column] += value * score[i]
                if not is_null(gram):
                    line, weight = column * step, value * curvature[i]
                    for j in range(0, width, LANES):
                        store(gram, line + j, fma(splat(weight), load(tile, i * stride + j), load(gram, line + j)))
                    for other in range(begin, e + 1):
                        gram[line + width + indices[other]] += weight * load_or(values, other, 1.0)

    return kernel
