"""The sweep in stages, for wide or sparse X: predictor, row mathematics, then score. The Gram is in `tiled`."""

from collections.abc import Callable

from numba import cuda
from numba.cuda import float64

from gpuirls_kernels.code import F64, I32, I64, Real
from gpuirls_kernels.cuda import THREADS
from gpuirls_kernels.cuda.sums import across_lanes, store_block_sum
from gpuirls_kernels.primitives import is_null, load_or, row_entries, worker, workers
from gpuirls_kernels.rows import SCALARS, Row, counted


def predict() -> Callable[..., None]:
    """`share` lanes take a row together: many when rows are contiguous, one when columns are."""

    def kernel(
        count: int, x: Real, down: int, across: int, share: int, columns: int, dense: int,
        shift: F64, scale: F64, beta: F64, indptr: I64, slots: int, indices: I32, values: F64, eta: F64,
    ) -> None:  # fmt: skip
        own, below = cuda.threadIdx.x % share, cuda.threadIdx.x // share
        for first in range(cuda.blockIdx.x * (THREADS // share), count, workers() // share):
            i, partial = first + below, 0.0
            if i < count:
                for left in range(0, dense, share):  # as many turns for every lane, so that their loads stay together
                    j = left + own
                    if j < dense:
                        raw = x[i * down + j * across] if j < columns else 0.0
                        partial += (raw - shift[j]) * scale[j] * beta[j]
                if not is_null(indices):
                    begin, end = row_entries(indptr, slots, i)
                    for e in range(begin + own, end, share):
                        partial += beta[dense + indices[e]] * load_or(values, e, 1.0)
            partial = across_lanes(partial, share)
            if i < count and own == 0:
                eta[i] = partial

    return kernel


def rows(row: Row) -> Callable[..., None]:
    """Turns eta, in `score`, into the score in place."""
    terms = counted(row)

    def kernel(
        count: int, y: F64, w: F64, f: F64, offset: F64, extra: F64,
        k0: float, k1: float, k2: float, k3: float, score: F64, curvature: F64, partial: F64,
    ) -> None:  # fmt: skip
        scratch = cuda.shared.array(THREADS, float64)
        s0 = s1 = s2 = s3 = s4 = s5 = 0.0
        for i in range(worker(), count, workers()):
            score[i], curvature[i], v0, v1, v2, v3, v4, v5 = terms(
                score[i] + load_or(offset, i, 0.0), load_or(y, i, 0.0), load_or(w, i, 1.0), load_or(f, i, 1.0),
                load_or(extra, i, 0.0), (k0, k1, k2, k3),
            )  # fmt: skip
            s0, s1, s2, s3, s4, s5 = s0 + v0, s1 + v1, s2 + v2, s3 + v3, s4 + v4, s5 + v5
        for a, value in enumerate((s0, s1, s2, s3, s4, s5)):
            store_block_sum(value, scratch, partial, cuda.blockIdx.x * SCALARS + a)

    return kernel


def score() -> Callable[..., None]:
    """X'score. A block takes 16 columns and one of `parts` shares of the rows."""

    def kernel(
        count: int, x: Real, down: int, across: int, by_column: int, columns: int, dense: int,
        shift: F64, scale: F64, score: F64, parts: int, partial: F64,
    ) -> None:  # fmt: skip
        scratch = cuda.shared.array(THREADS, float64)
        t, panels = cuda.threadIdx.x, cuda.gridDim.x // parts
        panel, part = cuda.blockIdx.x % panels, cuda.blockIdx.x // panels
        row, column = (t % 16, t // 16) if by_column else (t // 16, t % 16)
        j, value = 16 * panel + column, 0.0
        if j < dense:
            own_shift, own_scale = shift[j], scale[j]
            for i in range(16 * part + row, count, 16 * parts):
                value += score[i] * (((x[i * down + j * across] if j < columns else 0.0) - own_shift) * own_scale)
        scratch[t] = value
        cuda.syncthreads()
        if t < 16 and 16 * panel + t < dense:
            value = 0.0
            for i in range(16):
                value += scratch[16 * t + (i + t) % 16 if by_column else 16 * i + t]  # a bank for each lane
            partial[part * dense + 16 * panel + t] = value

    return kernel
