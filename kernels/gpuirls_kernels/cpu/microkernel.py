"""The innermost loops of the CPU's products, written out so that their sums stay in registers."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils

from gpuirls_kernels.arguments import F64, Pointer, Real
from gpuirls_kernels.cpu.intrinsics import (
    BYTES,
    INT64,
    VECTOR,
    fma,
    load,
    load_first,
    prefetch,
    primitive,
    progression,
    splat,
    store,
    store_totals,
)
from gpuirls_kernels.cpu.vectors import CACHE_LINE, DOUBLES_IN_A_CACHE_LINE, LANES, ROWS_AT_ONCE
from gpuirls_kernels.cpu.workspace import Tile

# (left, its line stride, its depth stride), (right, its depth stride), (weight, its stride), depth,
# (out, its line stride), and the address to prefetch from
OuterProducts: TypeAlias = Callable[
    [tuple[F64, int, int], tuple[F64, int], tuple[F64, int], int, tuple[F64, int], Pointer], None
]


# (x, its row stride), its columns, (their shift, their scale), each row's factor, rows, out, and the address to prefetch from
CentredSums: TypeAlias = Callable[[tuple[Real, int], int, tuple[F64, F64], F64, int, F64, Pointer], None]
# (x, its row stride), its columns, (their shift, their scale), beta, the tile, eta, and the address to prefetch from
CentredProducts: TypeAlias = Callable[[tuple[Real, int], int, tuple[F64, F64], F64, Tile, F64, Pointer], None]

_SUMS_IN_FLIGHT = 8  # two units, each of which takes four cycles for a multiply-add


def _zeros(builder: ir.IRBuilder, count: int) -> list[ir.Value]:
    return [cgutils.alloca_once_value(builder, ir.Constant(VECTOR, None)) for _ in range(count)]


def _scalar(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value) -> ir.Value:
    return splat(builder, builder.load(builder.gep(pointer, [index])))


def _add_product(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, cell: ir.Value) -> None:
    builder.store(fma(builder, a, b, builder.load(cell)), cell)


def outer_products(
    widths: Sequence[int], weighted: bool = False, prefetches: int = 0, squared: bool = False
) -> OuterProducts:
    """out[i, j] += sum over d of left[i, d] * weight[d] * right[d, j], for j in the first `widths[i]` vectors.

    Memory is idle meanwhile, so each step in depth also prefetches `prefetches` cache lines.
    If `squared`, a line of `out` is one vector, to which the squares of the line's vectors are added.
    """

    def emit(builder: ir.IRBuilder, *values: ir.Value) -> None:
        left, left_line, left_depth, right, right_depth, weight, weight_stride, depth, out, out_line, ahead = values
        sums = [_zeros(builder, width) for width in widths]
        with cgutils.for_range(builder, depth) as loop:

            def across(depth_stride: ir.Value, step: ir.Value, count: int) -> list[ir.Value]:
                return progression(builder, builder.mul(loop.index, depth_stride), step, count)

            for index in across(INT64(CACHE_LINE * prefetches), INT64(CACHE_LINE), prefetches):
                prefetch(builder, builder.bitcast(ahead, BYTES), index)
            columns = [load(builder, right, index) for index in across(right_depth, INT64(LANES), max(widths))]
            if weighted:
                gain = _scalar(builder, weight, builder.mul(loop.index, weight_stride))
                columns = [builder.fmul(column, gain) for column in columns]
            for index, line in zip(across(left_depth, left_line, len(sums)), sums, strict=True):
                value = _scalar(builder, left, index)
                for column, cell in zip(columns, line, strict=False):
                    _add_product(builder, value, column, cell)

        for first, line in zip(progression(builder, INT64(0), out_line, len(sums)), sums, strict=True):
            places = progression(builder, first, INT64(0 if squared else LANES), len(line))
            for index, value in zip(places, map(builder.load, line), strict=True):
                before = load(builder, out, index)
                store(
                    builder, out, index, fma(builder, value, value, before) if squared else builder.fadd(before, value)
                )

    return primitive(types.void, emit)


def centred_sums(vectors: int, ends_row: bool) -> CentredSums:
    """out[j] += scale[j] * sum over i of factor[i] * (x[i, j] - shift[j]), for j in the first `vectors` vectors.

    If the last of them `ends_row`, what lies past `columns` reads as zero. It prefetches half as many bytes as it reads.
    """
    height = max(2, _SUMS_IN_FLIGHT // vectors // 2 * 2)  # rows at once, each with sums of its own
    prefetches = -(-height * vectors * LANES // DOUBLES_IN_A_CACHE_LINE // 2)

    def emit(builder: ir.IRBuilder, *values: ir.Value) -> None:
        x, row_stride, columns, shift, scale, factor, rows, out, ahead = values
        starts = [INT64(vector * LANES) for vector in range(vectors)]
        shifts, sums = [load(builder, shift, j) for j in starts], [_zeros(builder, vectors) for _ in range(height)]

        def add_row(i: ir.Value, cells: list[ir.Value]) -> None:
            row, gain = builder.gep(x, [builder.mul(i, row_stride)]), _scalar(builder, factor, i)
            for j, own_shift, cell in zip(starts, shifts, cells, strict=True):
                is_partial = ends_row and j is starts[-1]
                raw = load_first(builder, row, j, builder.sub(columns, j)) if is_partial else load(builder, row, j)
                _add_product(builder, builder.fsub(raw, own_shift), gain, cell)

        grouped = builder.sub(rows, builder.urem(rows, INT64(height)))
        with cgutils.for_range_slice(builder, INT64(0), grouped, INT64(height)) as (first, _):
            fetched = builder.mul(first, INT64(vectors * LANES // 2))
            for index in progression(builder, fetched, INT64(DOUBLES_IN_A_CACHE_LINE), prefetches):
                prefetch(builder, ahead, index)
            for i, cells in zip(progression(builder, first, INT64(1), height), sums, strict=True):
                add_row(i, cells)
        with cgutils.for_range_slice(builder, grouped, rows, INT64(1)) as (i, _):
            add_row(i, sums[0])

        for j, by_row in zip(starts, zip(*sums, strict=True), strict=True):
            total = functools.reduce(builder.fadd, map(builder.load, by_row))
            store(builder, out, j, fma(builder, total, load(builder, scale, j), load(builder, out, j)))

    return primitive(types.void, emit)


def centred_products(fills_tile: bool, known_vectors: int) -> CentredProducts:
    """eta[i] = sum over j of (x[i, j] - shift[j]) * scale[j] * beta[j], for four rows, which hides the sums' latency.

    If it `fills_tile`, it also stores their shifted and scaled cells. It prefetches half as many bytes as it reads.
    """

    def emit(builder: ir.IRBuilder, *values: ir.Value) -> None:
        x, row_stride, columns, shift, scale, beta, tile, width, tile_stride, eta, ahead = values
        sums = _zeros(builder, ROWS_AT_ONCE)
        rows = [builder.gep(x, [start]) for start in progression(builder, INT64(0), row_stride, ROWS_AT_ONCE)]

        def add_vector(j: ir.Value, is_partial: bool) -> None:
            for index in progression(builder, builder.add(j, j), INT64(DOUBLES_IN_A_CACHE_LINE), LANES // ROWS_AT_ONCE):
                prefetch(builder, ahead, index)
            own_shift, own_scale, own_beta = (load(builder, vector, j) for vector in (shift, scale, beta))
            gain = own_beta if fills_tile else builder.fmul(own_scale, own_beta)
            for row, place, cell in zip(rows, progression(builder, j, tile_stride, ROWS_AT_ONCE), sums, strict=True):
                raw = load_first(builder, row, j, builder.sub(columns, j)) if is_partial else load(builder, row, j)
                value = builder.fsub(raw, own_shift)
                if fills_tile:
                    store(builder, tile, place, value := builder.fmul(value, own_scale))
                _add_product(builder, value, gain, cell)

        # Only the last vector can reach past X's own columns.
        last = INT64((known_vectors - 1) * LANES) if known_vectors else builder.sub(width, INT64(LANES))
        with cgutils.for_range_slice(builder, INT64(0), last, INT64(LANES)) as (j, _):
            add_vector(j, is_partial=False)
        with builder.if_then(builder.icmp_signed(">=", last, INT64(0)), likely=True):  # all columns may be sparse
            add_vector(last, is_partial=True)
        store_totals(builder, eta, INT64(0), *map(builder.load, sums))

    return primitive(types.void, emit)
