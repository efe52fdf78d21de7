"""The sparse columns' share of a block. They follow the tile's `width` columns in the score and the Gram.

With a few factors the loops are short, so their length `known` (0 if it is not) is compiled in and they unroll.
"""

from collections.abc import Callable

from gpuirls_kernels.code import F64, I32, I64
from gpuirls_kernels.cpu.simd import LANES, advance, fma, load, splat, store
from gpuirls_kernels.primitives import is_null, row_entries


def predict(known: int, valued: bool) -> Callable[..., None]:
    def kernel(first: int, rows: int, indptr: I64, slots: int, indices: I32, values: F64, beta: F64, eta: F64) -> None:
        for i in range(rows):
            begin, end = ((first + i) * known, 0) if known else row_entries(indptr, slots, first + i)
            partial = 0.0
            for e in range(known if known else end - begin):
                partial += beta[indices[begin + e]] * (values[begin + e] if valued else 1.0)
            eta[i] += partial

    return kernel


def accumulate(known: int, valued: bool) -> Callable[..., None]:
    def kernel(
        first: int, rows: int, indptr: I64, slots: int, indices: I32, values: F64, tile: F64, width: int, stride: int,
        score: F64, curvature: F64, score_sum: F64, gram: F64, step: int,
    ) -> None:  # fmt: skip
        for i in range(rows):
            begin, end = ((first + i) * known, 0) if known else row_entries(indptr, slots, first + i)
            count, own, own_values = known if known else end - begin, advance(indices, begin), advance(values, begin)
            own_score, own_curvature = score[i], curvature[i]
            for e in range(count):
                score_sum[width + own[e]] += own_score * (own_values[e] if valued else 1.0)
            if is_null(gram):
                continue
            for j in range(0, width, LANES):
                weighted = splat(own_curvature) * load(tile, i * stride + j)
                for e in range(count):
                    at = (width + own[e]) * step + j
                    store(gram, at, fma(splat(own_values[e] if valued else 1.0), weighted, load(gram, at)))
            for e in range(count):
                line = advance(gram, (width + own[e]) * step + width)
                weight = own_curvature * (own_values[e] if valued else 1.0)
                for other in range(e + 1):
                    line[own[other]] += weight * (own_values[other] if valued else 1.0)

    return kernel
