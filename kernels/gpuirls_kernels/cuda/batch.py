"""The kernels for a batch of separate fits.

Fits that share their rows take the K-predictor sweep's products, with `terms` as the stage between. Fits that each have
runs of rows take `run_terms` and then `run_products`, which fill a line for each run: its scalars, its score and its
packed Gram.
"""

from gpuirls_kernels.arguments import (
    F64,
    Matrix,
    Members,
    Runs,
    SparseRows,
    Strided,
    Vectors,
    basis_value,
    parameters_of,
)
from gpuirls_kernels.code import Code, Kernel, factory
from gpuirls_kernels.cuda import THREADS
from gpuirls_kernels.cuda.device import block_index, own_doubles, shared_doubles, thread_index
from gpuirls_kernels.cuda.joint import Lines
from gpuirls_kernels.cuda.staged import sparse_product
from gpuirls_kernels.cuda.sums import SCALAR_SCRATCH, Partials, across_warp, clear, store_scalars
from gpuirls_kernels.cuda.tiled import tile_corner
from gpuirls_kernels.primitives import advance, is_null, lane, lanes, load_or, row_entries, team, teams, worker, workers
from gpuirls_kernels.rows import AnyRow
from gpuirls_kernels.rows.draws import bootstrap_repeats
from gpuirls_kernels.rows.tally import SCALARS, Record, record_at, tallied, with_response


def _member_record(vectors: Vectors, members: Members, member: int, row: int) -> Record:
    record = record_at(vectors, row)
    if not is_null(members.responses):
        return with_response(record, members.responses[row * members.responses_in_a_row + members.columns[member]])
    if is_null(members.salts):
        return record
    freq = bootstrap_repeats(record.freq, members.units[row], members.salts[member], members.draws_whole != 0)
    return Record(record.observation, freq, record.offset)


@factory
def terms(row: Code[AnyRow]) -> Kernel:
    """A block takes one member and one share of the rows. `derivatives` gets the K scores, and then any curvatures."""
    tallied_row = tallied(row.build())

    def kernel(count: int, eta: Lines, vectors: Vectors, members: Members, derivatives: Lines, out: Partials) -> None:
        share, member = block_index() // eta.size, block_index() % eta.size
        totals, parameters = own_doubles(SCALARS), parameters_of(members.parameters, member)
        clear(totals, SCALARS)
        for i in range(share * THREADS + thread_index(), count, out.shares * THREADS):
            record, predictor = _member_record(vectors, members, member, i), eta.values[member * eta.stride + i]
            score, curvature = tallied_row(predictor, record, parameters, Strided(totals, 0, 1))
            derivatives.values[member * derivatives.stride + i] = score
            if derivatives.size > eta.size:
                derivatives.values[(eta.size + member) * derivatives.stride + i] = curvature
        store_scalars(
            totals, shared_doubles(SCALAR_SCRATCH), advance(out.values, share * out.stride + member * SCALARS)
        )

    return kernel


@factory
def run_terms(row: Code[AnyRow]) -> Kernel:
    """A warp takes a run. It gives the run's scalars, and each row's score and curvature."""
    tallied_row = tallied(row.build())

    def kernel(
        runs: Runs,
        matrix: Matrix,
        sparse: SparseRows,
        vectors: Vectors,
        beta: Lines,
        parameters: F64,
        score: F64,
        curvature: F64,
        out: Lines,
    ) -> None:
        totals = own_doubles(SCALARS)
        for run in range(team(), out.size, teams()):
            member = runs.members[run]
            own_beta, own_parameters = advance(beta.values, member * beta.stride), parameters_of(parameters, member)
            clear(totals, SCALARS)
            for i in range(runs.starts[run] + lane(), runs.stops[run], lanes()):
                eta = sparse_product(sparse, i, advance(own_beta, matrix.dense), 0, 1)
                for j in range(matrix.dense):
                    eta += basis_value(matrix, i, j) * own_beta[j]
                score[i], curvature[i] = tallied_row(eta, record_at(vectors, i), own_parameters, Strided(totals, 0, 1))
            for scalar in range(SCALARS):
                total = across_warp(totals[scalar])
                if lane() == 0:
                    out.values[run * out.stride + scalar] = total

    return kernel


def _design_value(matrix: Matrix, sparse: SparseRows, row: int, column: int) -> float:
    if column < matrix.dense:
        return basis_value(matrix, row, column)
    begin, end = row_entries(sparse, row)
    for entry in range(begin, end):
        if sparse.indices[entry] == column - matrix.dense:
            return load_or(sparse.values, entry, 1.0)
    return 0.0


@factory
def run_products() -> Kernel:
    """A thread takes one sum of one run, for a design of `size` columns."""

    def kernel(
        runs: Runs, matrix: Matrix, sparse: SparseRows, size: int, score: F64, curvature: F64, out: Lines
    ) -> None:
        sums = out.stride - SCALARS
        for item in range(worker(), out.size * sums, workers()):
            run, place, total = item // sums, item % sums, 0.0
            if place < size:
                for i in range(runs.starts[run], runs.stops[run]):
                    total += score[i] * _design_value(matrix, sparse, i, place)
            else:
                a, b = tile_corner(place - size, 1)
                for i in range(runs.starts[run], runs.stops[run]):
                    total += curvature[i] * _design_value(matrix, sparse, i, a) * _design_value(matrix, sparse, i, b)
            out.values[run * out.stride + SCALARS + place] = total

    return kernel
