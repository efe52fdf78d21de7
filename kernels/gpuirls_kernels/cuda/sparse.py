"""The sparse columns' score and Gram rows, without atomics: a warp takes one segment of one column's entries.

A segment's line of sums holds its score and then, if the line is longer than that, its row of the Gram.
"""

from typing import NamedTuple

from gpuirls_kernels.arguments import F64, I32, I64, Matrix, SparseRows, basis_value, triangle
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.cuda import WARP
from gpuirls_kernels.cuda.device import sync_warp
from gpuirls_kernels.cuda.sums import Partials, across_lanes
from gpuirls_kernels.primitives import advance, is_null, lane, load_or, row_entries, team, teams, worker, workers


class Segments(NamedTuple):
    """The sparse entries in column order."""

    bounds: I64  # where each segment's entries start
    columns: I32  # each segment's
    rows: I32  # each entry's
    values: F64  # null: all are one


def _weighted(segments: Segments, entry: int, weight: F64) -> float:
    return weight[segments.rows[entry]] * load_or(segments.values, entry, 1.0)


def _against_dense(segments: Segments, segment: int, matrix: Matrix, curvature: F64, out: F64) -> None:
    for j in range(lane(), matrix.dense, WARP):
        total = 0.0
        for entry in range(segments.bounds[segment], segments.bounds[segment + 1]):
            total += _weighted(segments, entry, curvature) * basis_value(matrix, segments.rows[entry], j)
        out[j] = total


def _against_sparse(segments: Segments, segment: int, sparse: SparseRows, curvature: F64, out: F64) -> None:
    column = segments.columns[segment]
    for j in range(lane(), column + 1, WARP):
        out[j] = 0.0
    for entry in range(segments.bounds[segment], segments.bounds[segment + 1]):
        sync_warp()  # a row's columns differ, but another lane may meet one of them in the next row
        weight = _weighted(segments, entry, curvature)
        begin, end = row_entries(sparse, segments.rows[entry])
        for other in range(begin + lane(), end, WARP):
            if sparse.indices[other] <= column:
                out[sparse.indices[other]] += weight * load_or(sparse.values, other, 1.0)


@factory
def segment_sums() -> Kernel:
    def kernel(
        segments: Segments, matrix: Matrix, sparse: SparseRows, score: F64, curvature: F64, out: Partials
    ) -> None:
        for segment in range(team(), out.shares, teams()):
            line, share = advance(out.values, segment * out.stride), 0.0
            for entry in range(segments.bounds[segment] + lane(), segments.bounds[segment + 1], WARP):
                share += _weighted(segments, entry, score)
            total = across_lanes(share, WARP)
            if lane() == 0:
                line[0] = total
            if out.stride > 1:
                _against_dense(segments, segment, matrix, curvature, advance(line, 1))
                _against_sparse(segments, segment, sparse, curvature, advance(line, 1 + matrix.dense))

    return kernel


@factory
def merge() -> Kernel:
    """Adds each column's segments to the whole design's score, unless that is null, and to its packed Gram."""

    def kernel(columns: int, first_segments: I64, partials: Partials, dense: int, score: F64, gram: F64) -> None:
        for item in range(worker(), columns * partials.stride, workers()):
            column, place = item // partials.stride, item % partials.stride
            if place - 1 > dense + column:  # above the diagonal
                continue
            total = 0.0
            for segment in range(first_segments[column], first_segments[column + 1]):
                total += partials.values[segment * partials.stride + place]
            if place:
                gram[triangle(dense + column, place - 1)] += total
            elif not is_null(score):
                score[dense + column] += total

    return kernel
