"""One thread's sweep for a batch of separate fits. Both drivers call the one-predictor row stage, so a family is
compiled once for lone fits and batches alike.

Fits that share their rows ride on the K-predictor products. Fits that each have a run of rows take the plain driver.
"""

from typing import NamedTuple

from gpuirls_kernels.arguments import F64, I64, Matrix, Members, Runs, SparseRows, Vectors, parameters_of
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.cpu.joint import CURVATURES, LINE, ROWS, SCORES, SCRATCH, Job, add_block, predict_block
from gpuirls_kernels.cpu.sweep import Outputs, Stages, Tiling, record_in_block
from gpuirls_kernels.cpu.vectors import (
    DOUBLES_IN_A_CACHE_LINE,
    LANES,
    call,
    load,
    splat,
    store,
    store_totals,
    use_wide_vectors,
)
from gpuirls_kernels.cpu.workspace import (
    BLOCK,
    CURVATURE,
    ETA,
    SCALAR_SUMS,
    SCORE,
    VALUE,
    Square,
    Tile,
    Workspace,
    block_vectors,
)
from gpuirls_kernels.primitives import advance, is_null, prefetch
from gpuirls_kernels.rows.draws import bootstrap_repeats
from gpuirls_kernels.rows.tally import SCALARS, with_response

_AT_ONCE = 4  # scalars whose positions are added up together


class RowKernel(NamedTuple):
    address: int  # of `sweep.terms`
    scalars: int  # that it gives


def _take_scalars(lines: F64, rows: int, scalars: int, totals: F64) -> None:
    """Moves the sums that the row stage has kept by position into `totals`."""
    zero = splat(0.0)
    for first in range(0, scalars, _AT_ONCE):
        sums = advance(lines, SCALAR_SUMS + first * BLOCK)
        a = b = c = d = zero
        for i in range(0, rows, LANES):
            a, b = a + load(sums, i), b + load(sums, BLOCK + i)
            c, d = c + load(sums, 2 * BLOCK + i), d + load(sums, 3 * BLOCK + i)
            for line in range(_AT_ONCE):
                store(sums, line * BLOCK + i, zero)
        store_totals(lines, VALUE, a, b, c, d)
        for scalar in range(min(_AT_ONCE, scalars - first)):
            totals[first + scalar] += lines[VALUE + scalar]


def _copy(source: F64, target: F64, rows: int) -> None:
    for i in range(0, rows, LANES):
        store(target, i, load(source, i))


@factory
def resample() -> Kernel:
    """Fills `out` with one replicate's frequencies. It may be `freq` itself."""

    def kernel(rows: int, freq: F64, units: I64, salt: int, draws_whole: int, out: F64) -> None:
        use_wide_vectors()
        if is_null(freq):
            for i in range(rows):
                out[i] = bootstrap_repeats(1.0, units[i], salt, True)
        else:
            for i in range(rows):
                out[i] = bootstrap_repeats(freq[i], units[i], salt, draws_whole != 0)

    return kernel


def _gather_responses(members: Members, size: int, first: int, rows: int, out: F64) -> None:
    """A line for each member. Their responses lie side by side, so a row of them is read at a time."""
    for i in range(rows):
        row = advance(members.responses, (first + i) * members.responses_in_a_row)
        for k in range(size):
            out[k * LINE + i] = row[members.columns[k]]


def _prefetch_responses(members: Members, size: int, first: int, stop: int) -> None:
    for row in range(first, stop):
        for k in range(0, size + DOUBLES_IN_A_CACHE_LINE, DOUBLES_IN_A_CACHE_LINE):
            prefetch(members.responses, row * members.responses_in_a_row + members.columns[min(k, size - 1)])


class Pairs(NamedTuple):
    """A tile of each row's products of two columns, as in a packed triangle. A member's Gram is then its curvature times
    that tile, with no lane wasted above the diagonal."""

    tile: Tile  # whose width is zero if it is not in use
    grams: F64  # a line for each member, as long as the tile's stride


def _multiply_pairs(rows: int, tile: Tile, dense: int, pairs: Tile) -> None:
    """What a store puts past the diagonal, the next one overwrites."""
    for i in range(rows):
        row, cells = advance(tile.values, i * tile.stride), advance(pairs.values, i * pairs.stride)
        for a in range(dense):
            for b in range(0, a + 1, LANES):
                store(cells, a * (a + 1) // 2 + b, splat(row[a]) * load(row, b))


@factory
def shared_rows() -> Kernel:
    """`scalars` has a line of SCALARS for each member."""

    def kernel(
        start: int,
        stop: int,
        space: Workspace,
        joint: F64,
        scalars: F64,
        job: Job,
        vectors: Vectors,
        members: Members,
        row: RowKernel,
        resampler: int,
        pairs: Pairs,
    ) -> None:
        use_wide_vectors()
        lines, size = space.lines, job.counts.predictors
        for first in range(start, stop, ROWS):
            count, shared = min(ROWS, stop - first), block_vectors(vectors, first, lines)
            predict_block(first, count, space, joint, job)
            if not is_null(members.responses):
                _gather_responses(members, size, first, count, advance(joint, SCRATCH * size * LINE))

            for k in range(size):
                # A member's line of predictors is free once it is copied, and then holds its frequencies.
                y, freq, own_freq = shared.y, shared.freq, advance(joint, k * LINE)
                _copy(own_freq, advance(lines, ETA), count)
                if not is_null(members.responses):
                    _prefetch_responses(
                        members, size, first + ROWS + k * ROWS // size, first + ROWS + (k + 1) * ROWS // size
                    )
                    y, freq = advance(joint, (SCRATCH * size + k) * LINE), own_freq if members.have_gaps else freq
                    for i in range(count if members.have_gaps else 0):
                        record = with_response(record_in_block(shared, i), y[i])
                        y[i], freq[i] = record.observation.y, record.freq
                elif not is_null(members.salts):
                    given, freq = vectors.freq if is_null(vectors.freq) else shared.freq, own_freq
                    units = advance(members.units, first)
                    call(resampler, count, given, units, members.salts[k], members.draws_whole, freq)

                own = Vectors(y, shared.weights, freq, shared.offset, shared.extra)
                call(row.address, count, own, parameters_of(members.parameters, k), lines)
                _take_scalars(lines, count, row.scalars, advance(scalars, k * SCALARS))
                _copy(advance(lines, SCORE), advance(joint, (SCORES * size + k) * LINE), count)
                if job.counts.entries:
                    _copy(advance(lines, CURVATURE), advance(joint, (CURVATURES * size + k) * LINE), count)
            add_block(first, count, space, joint, job)
            if pairs.tile.width:
                _multiply_pairs(count, space.tile, job.matrix.dense, pairs.tile)
                curvatures, grams = advance(joint, CURVATURES * size * LINE), Square(pairs.grams, 0)
                call(
                    job.stages.add_scores,
                    count,
                    pairs.tile,
                    pairs.tile.width,
                    curvatures,
                    size,
                    grams,
                    pairs.tile.stride,
                )

    return kernel


class Plain(NamedTuple):
    """`sweep.driver`, and its arguments from its outputs to its coefficients."""

    address: int
    outputs: Outputs
    stages: Stages
    tiling: Tiling
    matrix: Matrix
    sparse: SparseRows
    vectors: Vectors
    beta: F64


class Fits(NamedTuple):
    beta: F64  # a line of `size` for each member
    parameters: F64  # as in `Members`
    size: int
    places: I64  # of the design's columns in a padded score


@factory
def own_rows() -> Kernel:
    """Fills a line of `out` for each run: its scalars, its score and, if one is wanted, its packed Gram."""

    def kernel(count: int, runs: Runs, space: Workspace, plain: Plain, fits: Fits, row: RowKernel, out: F64) -> None:
        places, gram, at = fits.places, space.gram, 0
        for run in range(count):
            member, start, stop = runs.members[run], runs.starts[run], runs.stops[run]
            for j in range(fits.size):
                plain.beta[places[j]] = fits.beta[member * fits.size + j]
            row_stage = row.address, parameters_of(fits.parameters, member)
            call(plain.address, start, stop, space, plain[1:], row_stage)

            _take_scalars(space.lines, min(stop - start, plain.tiling.rows), row.scalars, advance(out, at))
            at += SCALARS
            for j in range(fits.size):
                out[at], space.score_sum[places[j]] = space.score_sum[places[j]], 0.0
                at += 1
            for a in range(0 if is_null(gram.values) else fits.size):
                cells = advance(gram.values, places[a] * gram.stride)
                for b in range(a + 1):
                    out[at], cells[places[b]] = cells[places[b]], 0.0
                    at += 1

    return kernel
