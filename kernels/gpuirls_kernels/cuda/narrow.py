"""The whole sweep for a few columns: a thread takes a row at a time, and holds it and all its sums in registers.

The loop has no barrier and no shared memory. The columns' constants are kernel arguments, which instructions read from
the constant bank, so they take no registers either.
"""

from typing import NamedTuple, TypeAlias

from gpuirls_kernels.arguments import Matrix, ParameterValues, Strided, Vectors, triangle
from gpuirls_kernels.code import Code, Kernel, factory
from gpuirls_kernels.cuda import WARPS, GramMethod
from gpuirls_kernels.cuda.device import block_index, own_doubles, shared_doubles, sync_block, thread_index
from gpuirls_kernels.cuda.sums import Partials, clear, post_warp_sums, sum_of_warps
from gpuirls_kernels.primitives import advance, worker, workers
from gpuirls_kernels.rows import AnyRow
from gpuirls_kernels.rows.tally import SCALARS, record_at, tallied

MOST_COLUMNS = 16
MOST_GRAM_COLUMNS = 11  # the most whose triangle, row and score fit a thread's 255 registers
WIDTHS = (4, 8, MOST_GRAM_COLUMNS, MOST_COLUMNS)  # few, since each is compiled anew for each family

ByColumn: TypeAlias = tuple[
    float, float, float, float, float, float, float, float, float, float, float, float, float, float, float, float
]  # padded with zeros


class Columns(NamedTuple):
    """In the solver's basis a value is raw * scale + bias, which rounds once, as the scale is a power of two."""

    scale: ByColumn
    bias: ByColumn
    beta: ByColumn


def padded_width(columns: int) -> int:
    return min(width for width in WIDTHS if width >= columns)


@factory
def sweep(row: Code[AnyRow], width: int, method: GramMethod) -> Kernel:
    """Each block fills one line of `out`: the scalars, the score and the packed triangle, which is in float64 or absent."""
    forms_gram = method is GramMethod.DOUBLE
    tallied_row, cell_count = tallied(row.build()), triangle(width, 0) if forms_gram else 0
    cells_room, sum_count = max(cell_count, 1), SCALARS + width + cell_count
    scratch_size = WARPS * sum_count
    certain = max((less for less in WIDTHS if less < width), default=0)  # X has this many columns, at least

    def kernel(
        count: int, matrix: Matrix, columns: Columns, vectors: Vectors, parameters: ParameterValues, out: Partials
    ) -> None:
        x, totals = own_doubles(width), own_doubles(SCALARS)
        score_sum, cells = own_doubles(width), own_doubles(cells_room)
        clear(totals, SCALARS)
        clear(score_sum, width)
        clear(cells, cell_count)

        for i in range(worker(), count, workers()):
            eta, cell = 0.0, advance(matrix.x, i * matrix.row_stride)
            for j in range(width):
                raw = cell[0] if (j < certain) | (j < matrix.columns) else 0.0
                cell = advance(cell, matrix.column_stride)
                x[j] = raw * columns.scale[j] + columns.bias[j]
                eta += x[j] * columns.beta[j]
            score, curvature = tallied_row(eta, record_at(vectors, i), parameters, Strided(totals, 0, 1))
            for j in range(width):
                score_sum[j] += score * x[j]
            for a in range(width if forms_gram else 0):
                for b in range(width):  # a loop of fixed length is sure to unroll
                    if b <= a:
                        cells[triangle(a, b)] += curvature * x[a] * x[b]

        scratch = shared_doubles(scratch_size)
        post_warp_sums(totals, SCALARS, scratch)
        post_warp_sums(score_sum, width, advance(scratch, WARPS * SCALARS))
        post_warp_sums(cells, cell_count, advance(scratch, WARPS * (SCALARS + width)))
        sync_block()
        # A thread for each sum. The padding's are left out.
        place, score_end = thread_index(), SCALARS + matrix.dense
        if place < score_end + (triangle(matrix.dense, 0) if forms_gram else 0):
            index = place if place < score_end else place + width - matrix.dense
            out.values[block_index() * out.stride + place] = sum_of_warps(scratch, index)

    return kernel
