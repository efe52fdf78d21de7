"""Work on the levels of factors. A `table` has a line of `width` numbers for each level, and `lines` one for each row."""

from typing import NamedTuple

from gpuirls_kernels.arguments import F64, I32
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.primitives import worker, workers


class Codes(NamedTuple):
    """Each row's level of some factors, whose levels are numbered on from one factor to the next."""

    levels: I32  # factor by factor
    factors: int
    rows: int


def level_of(codes: Codes, factor: int, row: int) -> int:
    return codes.levels[factor * codes.rows + row]


@factory
def add_effects(wide: bool) -> Kernel:
    """lines[row] += gain * sum of table[level], over the row's levels. The items are the cells of `lines`."""

    def kernel(start: int, stop: int, codes: Codes, table: F64, width: int, gain: float, lines: F64) -> None:
        for cell in range(start + worker(), stop, workers()):
            row, column = (cell // width, cell % width) if wide else (cell, 0)
            total = 0.0
            for factor in range(codes.factors):
                total += table[level_of(codes, factor, row) * width + column]
            lines[cell] += gain * total

    return kernel
