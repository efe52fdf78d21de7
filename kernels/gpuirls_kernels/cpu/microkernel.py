"""The innermost loop of every matrix product on the CPU, written out so that its sums stay in registers."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils

from gpuirls_kernels.arguments import F64, Pointer
from gpuirls_kernels.cpu.intrinsics import (
    BYTES,
    INT64,
    VECTOR,
    fma,
    load,
    prefetch,
    primitive,
    progression,
    splat,
    store,
)
from gpuirls_kernels.cpu.vectors import CACHE_LINE, LANES

# (left, its line stride, its depth stride), (right, its depth stride), (weight, its stride), depth,
# (out, its line stride), and the address to prefetch from
OuterProducts: TypeAlias = Callable[
    [tuple[F64, int, int], tuple[F64, int], tuple[F64, int], int, tuple[F64, int], Pointer], None
]


def outer_products(widths: Sequence[int], weighted: bool = False, prefetches: int = 0) -> OuterProducts:
    """out[i, j] += sum over d of left[i, d] * weight[d] * right[d, j], for j in the first `widths[i]` vectors.

    Memory is idle meanwhile, so each step in depth also prefetches `prefetches` cache lines.
    """

    def emit(builder: ir.IRBuilder, *values: ir.Value) -> None:
        left, left_line, left_depth, right, right_depth, weight, weight_stride, depth, out, out_line, ahead = values
        zero = ir.Constant(VECTOR, None)
        sums = [[cgutils.alloca_once_value(builder, zero) for _ in range(width)] for width in widths]

        def scalar(pointer: ir.Value, index: ir.Value) -> ir.Value:
            return splat(builder, builder.load(builder.gep(pointer, [index])))

        with cgutils.for_range(builder, depth) as loop:

            def across(depth_stride: ir.Value, step: ir.Value, count: int) -> list[ir.Value]:
                return progression(builder, builder.mul(loop.index, depth_stride), step, count)

            for index in across(INT64(CACHE_LINE * prefetches), INT64(CACHE_LINE), prefetches):
                prefetch(builder, builder.bitcast(ahead, BYTES), index)
            columns = [load(builder, right, index) for index in across(right_depth, INT64(LANES), max(widths))]
            if weighted:
                gain = scalar(weight, builder.mul(loop.index, weight_stride))
                columns = [builder.fmul(column, gain) for column in columns]
            for index, line in zip(across(left_depth, left_line, len(sums)), sums, strict=True):
                value = scalar(left, index)
                for column, cell in zip(columns, line, strict=False):
                    builder.store(fma(builder, value, column, builder.load(cell)), cell)

        for first, line in zip(progression(builder, INT64(0), out_line, len(sums)), sums, strict=True):
            for index, cell in zip(progression(builder, first, INT64(LANES), len(line)), line, strict=True):
                store(builder, out, index, builder.fadd(load(builder, out, index), builder.load(cell)))

    return primitive(types.void, emit)
