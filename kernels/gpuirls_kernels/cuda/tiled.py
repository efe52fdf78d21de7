"""The wide Gram: one block to a tile of the lower triangle, with the weights applied as X is loaded."""

from collections.abc import Callable

from numba import cuda
from numba.cuda import float32, float64

from gpuirls_kernels.code import F64, Real
from gpuirls_kernels.cuda import DEPTH, THREADS, WARP
from gpuirls_kernels.cuda.intrinsics import tensor_multiply
from gpuirls_kernels.cuda.sums import triangle


def gram(method: str, edge: int) -> Callable[..., None]:
    """`method` is "f8", "f4" or "tensor", and tiles are `edge` square: 64 or 128.

    Each of `parts` shares of the rows writes its own packed triangle to `partial`.
    """
    tensor, real = method == "tensor", float32 if method == "f4" else float64
    stride = edge + 4  # four rows of four columns then fall in different banks
    size, span = DEPTH * stride, edge // 16
    half, quarter, pairs = edge // 2, edge // 4, span // 2

    def kernel(
        count: int, x: Real, down: int, across: int, by_column: int, columns: int, dense: int,
        shift: F64, scale: F64, weight: F64, parts: int, partial: F64,
    ) -> None:  # fmt: skip
        weighted, plain = cuda.shared.array(size, real), cuda.shared.array(size, real)
        gain, bias = cuda.shared.array((2, edge), float64), cuda.shared.array((2, edge), float64)
        cells = cuda.local.array((span, span), real)
        left, right = cuda.local.array(span, real), cuda.local.array(span, real)

        t, tiles = cuda.threadIdx.x, cuda.gridDim.x // parts
        part, top, side = cuda.blockIdx.x // tiles, 0, cuda.blockIdx.x % tiles
        while side > top:
            top += 1
            side -= top
        top, side = top * edge, side * edge
        if t < 2 * edge:
            j = (top if t < edge else side) + t % edge
            # The scale is a power of two, so one multiply-add shifts and scales with a single rounding.
            own_shift, own_scale = (shift[j], scale[j]) if j < dense else (0.0, 0.0)
            gain[t // edge, t % edge], bias[t // edge, t % edge] = own_scale, -own_shift * own_scale
        for a in range(span):
            for b in range(span):
                cells[a, b] = 0.0
        warp, lane = t // WARP, t % WARP
        if tensor:
            ty, tx = warp // 4 * half + lane // 4, warp % 4 * quarter + lane // 4
        else:
            ty, tx = t // 16, t % 16

        for first in range(part * DEPTH, count, parts * DEPTH):
            cuda.syncthreads()
            for a in range(span):
                if by_column:
                    k, j = t % 4 + t // 16 % 4 * 4, t // 4 % 4 + t // 64 * 4 + 16 * a
                else:
                    k, j = t // edge + a * (THREADS // edge), t % edge
                inside, at = first + k < count, (first + k) * down
                one = x[at + (top + j) * across] if inside & (top + j < columns) else 0.0
                other = x[at + (side + j) * across] if inside & (side + j < columns) else 0.0
                w = real(weight[first + k] if inside else 0.0)
                weighted[k * stride + j] = w * real(one * gain[0, j] + bias[0, j])
                plain[k * stride + j] = real(other * gain[1, j] + bias[1, j])
            cuda.syncthreads()
            if tensor:
                for k in range(lane % 4, lane % 4 + DEPTH, 4):
                    for a in range(span):
                        left[a] = weighted[k * stride + ty + 8 * a]
                    for b in range(pairs):
                        value = plain[k * stride + tx + 8 * b]
                        for a in range(span):
                            cells[a, 2 * b], cells[a, 2 * b + 1] = tensor_multiply(
                                left[a], value, cells[a, 2 * b], cells[a, 2 * b + 1]
                            )
            else:
                for k in range(DEPTH):
                    for a in range(span):
                        left[a], right[a] = weighted[k * stride + ty + 16 * a], plain[k * stride + tx + 16 * a]
                    for a in range(span):
                        for b in range(span):
                            cells[a, b] += left[a] * right[b]

        out = part * triangle(dense, 0)
        for a in range(span):
            for b in range(span):
                if tensor:
                    i, j = top + ty + 8 * a, side + warp % 4 * quarter + b // 2 * 8 + lane % 4 * 2 + b % 2
                else:
                    i, j = top + ty + 16 * a, side + tx + 16 * b
                if (j <= i) & (i < dense):
                    partial[out + triangle(i, j)] = cells[a, b]

    return kernel
