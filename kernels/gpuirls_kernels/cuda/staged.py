"""The sweep in stages, for wide or sparse X: the predictor, the row function, then the score. `tiled` has the Gram."""

from gpuirls_kernels.arguments import (
    F64,
    Matrix,
    ParameterValues,
    SparseRows,
    Strided,
    Vectors,
    basis_value,
    is_column_major,
    raw_value,
)
from gpuirls_kernels.code import Code, Kernel, factory
from gpuirls_kernels.cuda import PANEL, THREADS
from gpuirls_kernels.cuda.device import block_count, block_index, own_doubles, shared_doubles, sync_block, thread_index
from gpuirls_kernels.cuda.sums import SCALAR_SCRATCH, Partials, across_lanes, clear, store_scalars
from gpuirls_kernels.primitives import advance, is_null, load_or, row_entries, worker, workers
from gpuirls_kernels.rows import AnyRow, AnyRowValue
from gpuirls_kernels.rows.tally import SCALARS, parameter_reader, record_at, tallied


def sparse_product(sparse: SparseRows, row: int, beta: F64, lane: int, lanes: int) -> float:
    """One lane's share of a sparse row times its coefficients."""
    total = 0.0
    if not is_null(sparse.indices):
        begin, end = row_entries(sparse, row)
        for entry in range(begin + lane, end, lanes):
            total += beta[sparse.indices[entry]] * load_or(sparse.values, entry, 1.0)
    return total


@factory
def predict() -> Kernel:
    """eta = X beta. `lanes` lanes take a row together: many when rows are contiguous, and one when columns are."""

    def kernel(count: int, matrix: Matrix, sparse: SparseRows, beta: F64, lanes: int, eta: F64) -> None:
        lane = thread_index() % lanes
        for first in range(block_index() * (THREADS // lanes), count, workers() // lanes):
            i, share = first + thread_index() // lanes, 0.0
            if i < count:
                for left in range(0, matrix.dense, lanes):  # as many turns for every lane, so their loads stay together
                    if left + lane < matrix.dense:
                        share += basis_value(matrix, i, left + lane) * beta[left + lane]
                share += sparse_product(sparse, i, advance(beta, matrix.dense), lane, lanes)
            total = across_lanes(share, lanes)
            if i < count and lane == 0:
                eta[i] = total

    return kernel


@factory
def terms(row: Code[AnyRow]) -> Kernel:
    """Gives each row's score and curvature, and each block's scalars. `score` may be `eta` itself."""
    tallied_row = tallied(row.build())

    def kernel(
        count: int, eta: F64, vectors: Vectors, parameters: ParameterValues, score: F64, curvature: F64, out: Partials
    ) -> None:
        totals = own_doubles(SCALARS)
        clear(totals, SCALARS)
        for i in range(worker(), count, workers()):
            score[i], curvature[i] = tallied_row(eta[i], record_at(vectors, i), parameters, Strided(totals, 0, 1))
        store_scalars(totals, shared_doubles(SCALAR_SCRATCH), advance(out.values, block_index() * out.stride))

    return kernel


@factory
def values(row: Code[AnyRowValue]) -> Kernel:
    """Turns each row's predictor into its value, in place."""
    value_of, named = row.build().value, parameter_reader(row.build().parameters)

    def kernel(count: int, eta: F64, vectors: Vectors, parameters: ParameterValues) -> None:
        for i in range(worker(), count, workers()):
            record = record_at(vectors, i)
            eta[i] = value_of(eta[i] + record.offset, record.observation, named(parameters))

    return kernel


@factory
def score() -> Kernel:
    """X'score. A block takes one panel of columns, and one share of the rows."""

    def kernel(count: int, matrix: Matrix, score: F64, out: Partials) -> None:
        sums, by_column = shared_doubles(THREADS), is_column_major(matrix)
        thread, panels = thread_index(), block_count() // out.shares
        first_column, share = PANEL * (block_index() % panels), block_index() // panels
        row, column = (thread % PANEL, thread // PANEL) if by_column else (thread // PANEL, thread % PANEL)

        j, total = first_column + column, 0.0
        if j < matrix.dense:
            shift, scale = matrix.shift[j], matrix.scale[j]
            for i in range(PANEL * share + row, count, PANEL * out.shares):
                total += score[i] * ((raw_value(matrix, i, j) - shift) * scale)
        sums[thread] = total
        sync_block()

        if thread < PANEL and first_column + thread < matrix.dense:
            total = 0.0
            for i in range(PANEL):  # either way, each lane reads a bank of its own
                total += sums[PANEL * thread + (i + thread) % PANEL if by_column else PANEL * i + thread]
            out.values[share * out.stride + first_column + thread] = total

    return kernel
