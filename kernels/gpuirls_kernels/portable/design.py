"""Rows of the design matrix, and weighted sums of them, written out densely."""

import math
from typing import NamedTuple

from gpuirls_kernels.arguments import F64, I32, I64, Matrix, SparseRows, basis_value
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.primitives import is_null, lane, lanes, load_or, row_entries, run_of, team, teams


class Combinations(NamedTuple):
    """A sparse matrix, in compressed rows, whose columns are the data's rows. With all three null it is the identity."""

    bounds: I64 = None  # where each combination's entries start. Null: each has one.
    members: I64 = None  # each entry's row of the data. Null: entry e is row e.
    factors: F64 = None  # each entry's value. Null: all are one.


class DenseLines(NamedTuple):
    values: F64  # row-major
    width: int
    position: I32  # each kernel column's place in a line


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
        for combination in range(start + team(), stop, teams()):
            line = (combination - start) * out.width
            begin, end = run_of(combinations.bounds, combination)
            for member in range(begin, end):
                row = member if is_null(combinations.members) else combinations.members[member]
                gain = load_or(combinations.factors, member, 1.0) * math.sqrt(load_or(weight, row, 1.0))
                for column in range(lane(), matrix.dense, lanes()):
                    out.values[line + out.position[column]] += gain * basis_value(matrix, row, column)
                # Two members may share a sparse column, so one lane takes them all.
                if lane() == 0 and not is_null(sparse.indices):
                    first, last = row_entries(sparse, row)
                    for entry in range(first, last):
                        column = matrix.dense + sparse.indices[entry]
                        if column < out.width:  # not an empty slot
                            out.values[line + out.position[column]] += gain * load_or(sparse.values, entry, 1.0)

    return kernel
