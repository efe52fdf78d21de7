"""The sparse columns' score and Gram rows, without atomics: a warp takes one segment of one column's entries."""

from collections.abc import Callable

from numba import cuda

from gpuirls_kernels.code import F64, I32, I64, Real
from gpuirls_kernels.cuda import WARP
from gpuirls_kernels.cuda.sums import across_lanes, triangle
from gpuirls_kernels.primitives import lane, load_or, row_entries, team, teams, worker, workers


def segments() -> Callable[..., None]:
    """Line s of `partial`, `step` long, gets segment s's score and, if there is room, its row of the Gram."""

    def kernel(
        count: int, bounds: I64, owner: I32, members: I32, member_values: F64,
        x: Real, down: int, across: int, columns: int, dense: int, shift: F64, scale: F64,
        indptr: I64, slots: int, indices: I32, values: F64, score: F64, curvature: F64, partial: F64, step: int,
    ) -> None:  # fmt: skip
        for s in range(team(), count, teams()):
            begin, end, line, value = bounds[s], bounds[s + 1], s * step, 0.0
            for e in range(begin + lane(), end, WARP):
                value += score[members[e]] * load_or(member_values, e, 1.0)
            value = across_lanes(value, WARP)
            if lane() == 0:
                partial[line] = value
            if step == 1:
                continue
            for j in range(lane(), dense, WARP):
                value = 0.0
                for e in range(begin, end):
                    i = members[e]
                    raw = x[i * down + j * across] if j < columns else 0.0
                    value += curvature[i] * load_or(member_values, e, 1.0) * ((raw - shift[j]) * scale[j])
                partial[line + 1 + j] = value
            for j in range(lane(), owner[s] + 1, WARP):
                partial[line + 1 + dense + j] = 0.0
            for e in range(begin, end):
                cuda.syncwarp()  # a row's columns differ, but another lane may meet one of them in the next row
                weight = curvature[members[e]] * load_or(member_values, e, 1.0)
                first, last = row_entries(indptr, slots, members[e])
                for other in range(first + lane(), last, WARP):
                    if indices[other] <= owner[s]:
                        partial[line + 1 + dense + indices[other]] += weight * load_or(values, other, 1.0)

    return kernel


def merge() -> Callable[..., None]:
    """Adds each column's segments, which start at `firsts`, to the packed total."""

    def kernel(
        count: int, firsts: I64, partial: F64, step: int, dense: int, total: F64, score_at: int, gram_at: int
    ) -> None:
        for k in range(worker(), count * step, workers()):
            column, j = k // step, k % step
            if j <= dense + column + 1:
                value = 0.0
                for s in range(firsts[column], firsts[column + 1]):
                    value += partial[s * step + j]
                total[gram_at + triangle(dense + column, j - 1) if j else score_at + dense + column] += value

    return kernel
