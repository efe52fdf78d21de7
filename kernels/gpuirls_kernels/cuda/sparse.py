"""The sparse columns' score and Gram rows, without atomics: a warp takes one segment of one column's entries.

A segment's line of sums holds its score and then, if the line is longer than that, its row of the Gram.
"""

from typing import NamedTuple

from gpuirls_kernels.arguments import F64, I32, I64, Matrix, SparseRows, basis_value, is_column_major, triangle
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.cuda import WARP
from gpuirls_kernels.cuda.device import from_lane_xor, sync_warp
from gpuirls_kernels.cuda.sums import Partials, across_warp
from gpuirls_kernels.primitives import advance, is_null, lane, load_or, row_entries, team, teams, worker, workers

_FEW = WARP // 2  # columns or slots, which would leave most lanes idle


class Segments(NamedTuple):
    """The sparse entries in column order."""

    bounds: I64  # where each segment's entries start
    columns: I32  # each segment's
    rows: I32  # each entry's
    values: F64  # null: all are one


def _weighted(segments: Segments, entry: int, weight: F64) -> float:
    return weight[segments.rows[entry]] * load_or(segments.values, entry, 1.0)


def _segment_sum(segments: Segments, segment: int, weight: F64) -> float:
    share = 0.0
    for entry in range(segments.bounds[segment] + lane(), segments.bounds[segment + 1], WARP):
        share += _weighted(segments, entry, weight)
    return across_warp(share)


def _against_dense(segments: Segments, segment: int, matrix: Matrix, curvature: F64, out: F64) -> None:
    """The lanes go the way that X lies: along a long row, or else down the segment's entries."""
    begin, end = segments.bounds[segment], segments.bounds[segment + 1]
    down = is_column_major(matrix) | (matrix.dense <= _FEW)
    for j in range(0 if down else lane(), matrix.dense, 1 if down else WARP):
        total = 0.0
        for entry in range(begin + lane() if down else begin, end, WARP if down else 1):
            total += _weighted(segments, entry, curvature) * basis_value(matrix, segments.rows[entry], j)
        if down:
            total = across_warp(total)
        if lane() == 0 or not down:
            out[j] = total


def _add_by_key(out: F64, key: int, value: float) -> None:
    """out[key] += value, for every lane whose key is not negative. The first lane that has a key adds for them all."""
    total, is_first = value, key >= 0
    for mask in range(1, WARP):
        other_key, other_value = from_lane_xor(key, mask), from_lane_xor(value, mask)
        if other_key == key:
            total += other_value
            is_first &= lane() < lane() ^ mask
    sync_warp()  # another lane may have added to this place last time
    if is_first:
        out[key] += total


def _against_factors(segments: Segments, segment: int, sparse: SparseRows, curvature: F64, out: F64) -> None:
    """For rows of a few slots, each lane takes an entry."""
    column, end = segments.columns[segment], segments.bounds[segment + 1]
    for first in range(segments.bounds[segment], end, WARP):
        entry = min(first + lane(), end - 1)
        weight, slots_start = _weighted(segments, entry, curvature), segments.rows[entry] * sparse.slots
        for slot in range(sparse.slots):
            other = sparse.indices[slots_start + slot]
            wanted = (first + lane() < end) & (other <= column)
            _add_by_key(out, other if wanted else -1, weight * load_or(sparse.values, slots_start + slot, 1.0))


def _against_long_rows(segments: Segments, segment: int, sparse: SparseRows, curvature: F64, out: F64) -> None:
    """The lanes share out one entry's row."""
    for entry in range(segments.bounds[segment], segments.bounds[segment + 1]):
        sync_warp()  # a row's columns differ, but another lane may meet one of them in the next row
        weight = _weighted(segments, entry, curvature)
        begin, end = row_entries(sparse, segments.rows[entry])
        for other in range(begin + lane(), end, WARP):
            if sparse.indices[other] <= segments.columns[segment]:
                out[sparse.indices[other]] += weight * load_or(sparse.values, other, 1.0)


def _against_sparse(segments: Segments, segment: int, sparse: SparseRows, curvature: F64, out: F64) -> None:
    for j in range(lane(), segments.columns[segment] + 1, WARP):
        out[j] = 0.0
    if is_null(sparse.indptr) & (sparse.slots <= _FEW):
        _against_factors(segments, segment, sparse, curvature, out)
    else:
        _against_long_rows(segments, segment, sparse, curvature, out)


@factory
def segment_sums() -> Kernel:
    def kernel(
        segments: Segments, matrix: Matrix, sparse: SparseRows, score: F64, curvature: F64, out: Partials
    ) -> None:
        for segment in range(team(), out.shares, teams()):
            line, total = advance(out.values, segment * out.stride), _segment_sum(segments, segment, score)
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
