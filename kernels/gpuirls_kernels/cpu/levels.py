"""Sums by level. Each thread has a table of its own, and adds its rows in order."""

from collections.abc import Callable
from typing import Any, TypeAlias

from gpuirls_kernels.arguments import F64, I64
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.cpu import vectors
from gpuirls_kernels.cpu.vectors import LANES
from gpuirls_kernels.portable.levels import Codes, level_of
from gpuirls_kernels.primitives import is_null, load_or, prefetch

_AHEAD = 24  # rows. A large table is far from the core, so its lines are asked for this early.


@factory
def level_sums(wide: bool) -> Kernel:
    """sums[level] += weights[row] * lines[row], for each of a row's levels. A null stands for ones."""

    def kernel(codes: Codes, weights: F64, lines: F64, width: int, sums: F64) -> None:
        width = width if wide else 1
        for factor in range(codes.factors):
            for row in range(codes.rows):
                prefetch(sums, level_of(codes, factor, min(row + _AHEAD, codes.rows - 1)) * width)
                line, weight = level_of(codes, factor, row) * width, load_or(weights, row, 1.0)
                for column in range(width):
                    sums[line + column] += weight * load_or(lines, row * width + column, 1.0)

    return kernel


def _load_number(pointer: F64, index: int) -> float:
    return pointer[index]


def _store_number(pointer: F64, index: int, value: float) -> None:
    pointer[index] = value


def _number(value: float) -> float:
    return value


_Operations: TypeAlias = tuple[Callable[..., Any], Callable[..., None], Callable[..., Any]]  # load, store and splat
_ON_VECTORS: _Operations = vectors.load, vectors.store, vectors.splat
_ON_NUMBERS: _Operations = _load_number, _store_number, _number


@factory
def demean(factors: int, wide: bool) -> Kernel:
    """Takes the effects out of some columns, one group of rows at a time, while the group is in cache:

        v = lines[row] - sum of effects[level], over the row's levels
        v -= the group's weighted mean of v
        lines[row] = v,  and  sums[level] += weights[row] * v

    Null `lines` stand for zeros. A `wide` line is whole vectors, and any other is one number.
    """
    load, store, splat = _ON_VECTORS if wide else _ON_NUMBERS
    step = LANES if wide else 1

    def less_effects(codes: Codes, effects: F64, width: int, lines: F64, row: int, column: int) -> Any:
        value = splat(0.0) if is_null(lines) else load(lines, row * width + column)
        for factor in range(factors):
            value = value - load(effects, level_of(codes, factor, row) * width + column)
        return value

    def kernel(
        groups: int,
        bounds: I64,
        shares: F64,
        codes: Codes,
        weights: F64,
        effects: F64,
        width: int,
        lines: F64,
        sums: F64,
    ) -> None:
        """`shares` holds one over each group's weight."""
        width = width if wide else 1
        for group in range(groups):
            begin, end = bounds[group], bounds[group + 1]
            for column in range(0, width, step):
                total = splat(0.0)
                for row in range(begin, end):
                    if factors:
                        upcoming = level_of(codes, 0, min(row + _AHEAD, codes.rows - 1)) * width + column
                        prefetch(effects, upcoming)
                        prefetch(sums, upcoming)
                    total = total + splat(weights[row]) * less_effects(codes, effects, width, lines, row, column)
                mean = total * splat(shares[group])
                for row in range(begin, end):
                    value = less_effects(codes, effects, width, lines, row, column) - mean
                    if not is_null(lines):
                        store(lines, row * width + column, value)
                    value = value * splat(weights[row])
                    for factor in range(factors):
                        at = level_of(codes, factor, row) * width + column
                        store(sums, at, load(sums, at) + value)

    return kernel
