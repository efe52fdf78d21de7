"""One thread's sweep. Its stages are compiled apart and called by address, so their variants add and do not multiply."""

from collections.abc import Callable

from gpuirls_kernels.code import F64, I32, I64
from gpuirls_kernels.cpu import BLOCK, CURVATURE, ETA, ONES, SCORE, SUMS, ZEROS
from gpuirls_kernels.cpu.simd import advance, call, prefetch, use_wide_vectors
from gpuirls_kernels.primitives import is_null
from gpuirls_kernels.rows import Row, counted


def rows(row: Row) -> Callable[..., None]:
    terms = counted(row)

    def kernel(
        count: int, y: F64, w: F64, f: F64, offset: F64, extra: F64,
        k0: float, k1: float, k2: float, k3: float, work: F64,
    ) -> None:  # fmt: skip
        use_wide_vectors()
        for i in range(min(count, BLOCK)):
            s, c, s0, s1, s2, s3, s4, s5 = terms(
                work[ETA + i] + offset[i], y[i], w[i], f[i], extra[i], (k0, k1, k2, k3)
            )
            work[SCORE + i], work[CURVATURE + i] = s, c
            work[SUMS + i] += s0
            work[SUMS + BLOCK + i] += s1
            work[SUMS + 2 * BLOCK + i] += s2
            work[SUMS + 3 * BLOCK + i] += s3
            work[SUMS + 4 * BLOCK + i] += s4
            work[SUMS + 5 * BLOCK + i] += s5

    return kernel


def _part(vector: F64, first: int, work: F64, default: int) -> F64:
    return advance(work, default) if is_null(vector) else advance(vector, first)


def driver() -> Callable[..., None]:
    """With `score_out`, each row's score and curvature are stored and X'score is not formed.

    With no loader the design is an intercept alone, whose score and curvature are summed by position in the tile.
    """

    def kernel(
        start: int, stop: int, block: int, tiled: int,
        load_tile: int, row_terms: int, add_score: int, add_gram: int, blas: int, sparse_predict: int, sparse_add: int,
        x: int, down: int, across: int, item: int, columns: int,
        indptr: I64, slots: int, indices: I32, values: F64,
        y: F64, w: F64, f: F64, offset: F64, extra: F64, k0: float, k1: float, k2: float, k3: float,
        shift: F64, scale: F64, zeros: F64, ones: F64, beta: F64, width: int, stride: int, step: int,
        tile: F64, spare: F64, work: F64, score_sum: F64, gram: F64, score_out: F64, curvature_out: F64,
    ) -> None:  # fmt: skip
        eta, score, curvature = advance(work, ETA), advance(work, SCORE), advance(work, CURVATURE)
        for first in range(start, stop, block):
            count = min(block, stop - first)
            own_y = _part(y, first, work, ZEROS)
            for i in range(0, count, 8):
                prefetch(own_y, count + i)
            if load_tile:
                call(load_tile, x, first, count, down, across, columns, shift, scale, beta, tile, width, stride, eta)
            else:
                for i in range(count):
                    eta[i] = beta[0]
            if sparse_predict:
                call(sparse_predict, first, count, indptr, slots, indices, values, advance(beta, width), eta)
            call(
                row_terms, count, own_y, _part(w, first, work, ONES), _part(f, first, work, ONES),
                _part(offset, first, work, ZEROS), _part(extra, first, work, ZEROS), k0, k1, k2, k3, work,
            )  # fmt: skip
            if not is_null(score_out):
                for i in range(count):
                    score_out[first + i] = score[i]
                for i in range(0 if is_null(curvature_out) else count):
                    curvature_out[first + i] = curvature[i]
                continue
            if not load_tile:
                for i in range(count):
                    tile[i] += score[i]
                    tile[BLOCK + i] += curvature[i]
                continue
            if tiled:
                call(add_score, tile, count, stride, width, width, zeros, ones, score, score_sum)
            else:
                call(add_score, x + first * down * item, count, down, columns, width, shift, scale, score, score_sum)
            if sparse_add:
                call(
                    sparse_add, first, count, indptr, slots, indices, values, tile, width, stride,
                    score, curvature, score_sum, gram, step,
                )  # fmt: skip
            if add_gram:
                length = count * down * item if 0 < down <= 2 * columns and across == 1 else 0
                ahead = x + (first + count) * down * item if length else x
                call(add_gram, tile, count, width, stride, curvature, gram, step, spare, blas, ahead, length)

    return kernel
