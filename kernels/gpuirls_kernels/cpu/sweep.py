"""One thread's sweep with one predictor.

Its stages are compiled apart and called by address, so the counts of their variants add, and do not multiply.
"""

from typing import NamedTuple

from gpuirls_kernels.arguments import F64, Matrix, ParameterValues, SparseRows, Strided, Vectors
from gpuirls_kernels.code import Code, Kernel, factory
from gpuirls_kernels.cpu.gram import Blas, upcoming_rows
from gpuirls_kernels.cpu.tiles import Reader
from gpuirls_kernels.cpu.vectors import DOUBLES_IN_A_CACHE_LINE, call, use_wide_vectors
from gpuirls_kernels.cpu.workspace import (
    BLOCK,
    CURVATURE,
    ETA,
    INTERCEPT_CURVATURE,
    INTERCEPT_SCORE,
    SCALAR_SUMS,
    SCORE,
    VALUE,
    Workspace,
    block_vectors,
)
from gpuirls_kernels.primitives import advance, is_null, prefetch
from gpuirls_kernels.rows import AnyRow, AnyRowValue, Observation
from gpuirls_kernels.rows.tally import Record, parameter_reader, tallied


class Stages(NamedTuple):
    """Addresses of kernels. Zero skips the stage."""

    load_tile: Reader  # with an address of zero, the design is an intercept alone.
    sparse_predict: int  # `sparse.predict`
    add_score: int  # `tiles.scorer`
    add_sparse: int  # `sparse.accumulate`
    add_gram: int  # any in `gram`
    syrk: int  # BLAS's, for `gram.library`


class RowStage(NamedTuple):
    """The one stage that changes from sweep to sweep."""

    address: int  # of `terms` or `values`
    parameters: ParameterValues


class Tiling(NamedTuple):
    rows: int  # in a block
    copied: int  # whether the loader fills the tile. If not, the scorer reads X again, from the cache.
    zeros: F64  # the tile's own shift and scale
    ones: F64


class Outputs(NamedTuple):
    """Where to store a number for each row. With any of them, X'score and the Gram are not formed."""

    score: F64 = None
    curvature: F64 = None
    value: F64 = None


def record_in_block(vectors: Vectors, i: int) -> Record:
    return Record(Observation(vectors.y[i], vectors.weights[i], vectors.extra[i]), vectors.freq[i], vectors.offset[i])


@factory
def terms(row: Code[AnyRow]) -> Kernel:
    """From the line of predictors to those of scores and curvatures."""
    tallied_row = tallied(row.build())

    def kernel(count: int, vectors: Vectors, parameters: ParameterValues, lines: F64) -> None:
        use_wide_vectors()
        for i in range(min(count, BLOCK)):  # the bound shows LLVM that the lines do not overlap
            record, totals = record_in_block(vectors, i), Strided(lines, SCALAR_SUMS + i, BLOCK)
            lines[SCORE + i], lines[CURVATURE + i] = tallied_row(lines[ETA + i], record, parameters, totals)

    return kernel


@factory
def values(row: Code[AnyRowValue]) -> Kernel:
    """From the line of predictors to that of values."""
    value_of, named = row.build().value, parameter_reader(row.build().parameters)

    def kernel(count: int, vectors: Vectors, parameters: ParameterValues, lines: F64) -> None:
        use_wide_vectors()
        for i in range(min(count, BLOCK)):
            record = record_in_block(vectors, i)
            lines[VALUE + i] = value_of(lines[ETA + i] + record.offset, record.observation, named(parameters))

    return kernel


def _store(line: F64, count: int, output: F64, first: int) -> None:
    for i in range(0 if is_null(output) else count):
        output[first + i] = line[i]


@factory
def driver() -> Kernel:
    def kernel(
        start: int,
        stop: int,
        space: Workspace,
        outputs: Outputs,
        stages: Stages,
        tiling: Tiling,
        matrix: Matrix,
        sparse: SparseRows,
        vectors: Vectors,
        beta: F64,
        row_stage: RowStage,
    ) -> None:
        tile, lines, reader = space.tile, space.lines, stages.load_tile
        eta, score, curvature = advance(lines, ETA), advance(lines, SCORE), advance(lines, CURVATURE)
        for first in range(start, stop, tiling.rows):
            count = min(tiling.rows, stop - first)
            own = block_vectors(vectors, first, lines)
            for i in range(count, 2 * count, DOUBLES_IN_A_CACHE_LINE):
                prefetch(own.y, i)

            if reader.address:
                call(reader.address, first, count, matrix, reader.starts, beta, tile, eta)
            else:
                for i in range(count):
                    eta[i] = beta[0]
            if stages.sparse_predict:
                call(stages.sparse_predict, first, count, sparse, advance(beta, tile.width), eta)

            call(row_stage.address, count, own, row_stage.parameters, lines)

            if not (is_null(outputs.score) & is_null(outputs.curvature) & is_null(outputs.value)):
                _store(score, count, outputs.score, first)
                _store(curvature, count, outputs.curvature, first)
                _store(advance(lines, VALUE), count, outputs.value, first)
                continue
            if not reader.address:
                for i in range(count):
                    lines[INTERCEPT_SCORE + i] += lines[SCORE + i]
                    lines[INTERCEPT_CURVATURE + i] += lines[CURVATURE + i]
                continue

            if tiling.copied:
                copy = Matrix(tile.values, tile.stride, 1, tile.width, tile.width, tiling.zeros, tiling.ones)
                call(stages.add_score, 0, count, copy, score, space.score_sum)
            else:
                call(stages.add_score, first, count, matrix, score, space.score_sum)
            if stages.add_sparse:
                call(stages.add_sparse, first, count, sparse, tile, score, curvature, space.score_sum, space.gram)
            if stages.add_gram:
                upcoming = upcoming_rows(matrix, first + count, count)
                call(stages.add_gram, count, tile, curvature, space.gram, upcoming, Blas(stages.syrk, space.scratch))

    return kernel
