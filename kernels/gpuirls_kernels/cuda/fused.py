"""The whole sweep in one kernel, for narrow X: each row is read once, into a tile in shared memory."""

import math
from collections.abc import Callable

from numba import cuda
from numba.cuda import float32, float64

from gpuirls_kernels.code import F64, Real
from gpuirls_kernels.cuda import THREADS, fused_rows
from gpuirls_kernels.cuda.sums import store_block_sum, triangle
from gpuirls_kernels.primitives import load_or
from gpuirls_kernels.rows import SCALARS, Row, counted


def sweep(row: Row, width: int, gram: str) -> Callable[..., None]:
    """`width` is a multiple of 16, and `gram` is "f8", "f4" or "" for none.

    Each block writes its own scalars, score and lower triangle to `partial`, `step` apart.
    """
    terms = counted(row)
    rows, panels = fused_rows(width, gram), width // 16
    stride = width + 1  # odd, so that a half warp meets every bank once, down a column or along a row
    single, summing = gram == "f4", gram != ""
    short_stride = width | 16  # two rows of sixteen floats fill the 32 banks
    tile_size, short_size = rows * stride, rows * short_stride if single else 1
    real = float32 if single else float64
    # A square of side x side threads holds the whole Gram in registers; several squares share out the rows.
    side = 4 if width <= 32 else 8 if width <= 64 else 16
    squares, span = THREADS // side**2, width // side if summing else 1

    def kernel(
        count: int, x: Real, down: int, across: int, by_column: int, columns: int, dense: int,
        shift: F64, scale: F64, beta: F64, y: F64, w: F64, f: F64, offset: F64, extra: F64,
        k0: float, k1: float, k2: float, k3: float, partial: F64, step: int,
    ) -> None:  # fmt: skip
        tile, short = cuda.shared.array(tile_size, float64), cuda.shared.array(short_size, float32)
        own_shift, own_scale = cuda.shared.array(width, float64), cuda.shared.array(width, float64)
        own_beta, scratch = cuda.shared.array(width, float64), cuda.shared.array(THREADS, float64)
        score, root = cuda.shared.array(rows, float64), cuda.shared.array(rows, float64)
        score_sum, cells = cuda.local.array(panels, float64), cuda.local.array((span, span), real)
        left, right = cuda.local.array(span, real), cuda.local.array(span, real)

        t = cuda.threadIdx.x
        near, far = t % 16, t // 16
        load_row, load_column = (near, far) if by_column else (far, near)  # neighbours read neighbours in either order
        square, ty, tx = t // (side * side), t // side % side, t % side
        if t < width:
            own_shift[t], own_scale[t] = (shift[t], scale[t]) if t < dense else (0.0, 0.0)
            own_beta[t] = beta[t] if t < dense else 0.0
        for a in range(panels):
            score_sum[a] = 0.0
        for a in range(span):
            for b in range(span):
                cells[a, b] = 0.0
        s0 = s1 = s2 = s3 = s4 = s5 = 0.0

        for first in range(cuda.blockIdx.x * rows, count, cuda.gridDim.x * rows):
            cuda.syncthreads()
            for a in range(panels):
                for b in range(rows // 16):
                    i, j = load_row + 16 * b, load_column + 16 * a
                    raw = x[(first + i) * down + j * across] if (first + i < count) & (j < columns) else 0.0
                    tile[i * stride + j] = (raw - own_shift[j]) * own_scale[j]
            cuda.syncthreads()

            eta = 0.0
            for a in range(width * rows // THREADS):
                j = t // rows + a * (THREADS // rows)
                eta += tile[t % rows * stride + j] * own_beta[j]
            scratch[t] = eta
            cuda.syncthreads()

            if t < rows:
                s = c = 0.0
                i = first + t
                if i < count:
                    for a in range(1, THREADS // rows):
                        eta += scratch[t + a * rows]
                    s, c, v0, v1, v2, v3, v4, v5 = terms(
                        eta + load_or(offset, i, 0.0), load_or(y, i, 0.0), load_or(w, i, 1.0), load_or(f, i, 1.0),
                        load_or(extra, i, 0.0), (k0, k1, k2, k3),
                    )  # fmt: skip
                    s0, s1, s2, s3, s4, s5 = s0 + v0, s1 + v1, s2 + v2, s3 + v3, s4 + v4, s5 + v5
                score[t], root[t] = s, math.sqrt(c) if summing else 0.0
            cuda.syncthreads()

            for b in range(rows // 16):
                i = far + 16 * b
                for a in range(panels):
                    j = near + 16 * a
                    value = tile[i * stride + j]
                    score_sum[a] += score[i] * value
                    if single:
                        short[i * short_stride + j] = float32(value) * float32(root[i])
                    elif summing:
                        tile[i * stride + j] = value * root[i]

            if summing:
                cuda.syncthreads()
                for i in range(square, rows, squares):
                    for a in range(span):
                        if single:
                            left[a] = short[i * short_stride + ty + side * a]
                            right[a] = short[i * short_stride + tx + side * a]
                        else:
                            left[a], right[a] = tile[i * stride + ty + side * a], tile[i * stride + tx + side * a]
                    for a in range(span):
                        for b in range(span):
                            if b <= a:
                                cells[a, b] += left[a] * right[b]

        out = cuda.blockIdx.x * step
        for a, value in enumerate((s0, s1, s2, s3, s4, s5)):
            store_block_sum(value, scratch, partial, out + a)
        for a in range(panels):
            tile[far * stride + near + 16 * a] = score_sum[a]
        cuda.syncthreads()
        if t < dense:
            value = 0.0
            for i in range(16):
                value += tile[i * stride + t]
            partial[out + SCALARS + t] = value
        for turn in range(squares if summing else 0):
            if turn == square:
                for a in range(span):
                    for b in range(span):
                        i, j = ty + side * a, tx + side * b
                        if (b <= a) & (j <= i) & (i < dense):
                            at = out + SCALARS + dense + triangle(i, j)
                            partial[at] = cells[a, b] + (partial[at] if turn else 0.0)
            cuda.syncthreads()

    return kernel
