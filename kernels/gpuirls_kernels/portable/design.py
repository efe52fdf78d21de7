"""Rows of the design matrix, and weighted sums of them, written out densely."""

import math
from typing import NamedTuple

from gpuirls_kernels.arguments import F64, I32, I64, Matrix, SparseRows, basis_value, in_basis
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.primitives import (
    advance,
    is_null,
    lane,
    lanes,
    load_or,
    prefetch,
    row_entries,
    run_of,
    team,
    teams,
)

_MEMBERS_AHEAD, _CELLS_A_FETCH = 3, 8  # members may lie anywhere, so their rows are fetched early


class Combinations(NamedTuple):
    """A sparse matrix, in compressed rows, whose columns are the data's rows. With all three null it is the identity."""

    bounds: I64 = None  # where each combination's entries start. Null: each has one.
    members: I64 = None  # each entry's row of the data. Null: entry e is row e.
    factors: F64 = None  # each entry's value. Null: all are one.


class DenseLines(NamedTuple):
    values: F64  # row-major
    width: int
    position: I32  # each kernel column's place in a line
    in_order: int  # so many of X's first columns lie side by side both there and in a line, so their loop vectorizes


@factory
def combine() -> Kernel:
    """Adds rows `start` to `stop` of C diag(sqrt(weight)) X to the lines of `out`, for the combinations C."""

    def kernel(
        start: int,
        stop: int,
        combinations: Combinations,
        weight: F64,
        matrix: Matrix,
        sparse: SparseRows,
        out: DenseLines,
    ) -> None:
        last_member = run_of(combinations.bounds, stop - 1)[1] - 1
        for combination in range(start + team(), stop, teams()):
            line = (combination - start) * out.width
            begin, end = run_of(combinations.bounds, combination)
            for member in range(begin, end):
                row = member if is_null(combinations.members) else combinations.members[member]
                if not is_null(combinations.members):
                    later = combinations.members[min(member + _MEMBERS_AHEAD, last_member)] * matrix.row_stride
                    for column in range(0, out.in_order, _CELLS_A_FETCH):
                        prefetch(matrix.x, later + column)
                gain = load_or(combinations.factors, member, 1.0) * math.sqrt(load_or(weight, row, 1.0))
                cells = advance(out.values, line + out.position[0])
                for column in range(lane(), out.in_order, lanes()):
                    cells[column] += gain * in_basis(matrix, advance(matrix.x, row * matrix.row_stride)[column], column)
                for column in range(out.in_order + lane(), matrix.dense, lanes()):
                    out.values[line + out.position[column]] += gain * basis_value(matrix, row, column)
                # Two members may share a sparse column, so one lane takes them all.
                if lane() == 0 and not is_null(sparse.indices):
                    first, last = row_entries(sparse, row)
                    for entry in range(first, last):
                        column = matrix.dense + sparse.indices[entry]
                        if column < out.width:  # not an empty slot
                            out.values[line + out.position[column]] += gain * load_or(sparse.values, entry, 1.0)

    return kernel
