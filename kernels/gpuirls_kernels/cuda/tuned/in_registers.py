"""The whole sweep with the rows in registers, so that X is read once and never passes through shared memory.

1. A warp loads some rows, as `held` lays them out.
2. eta = X beta. The lanes add up their shares, and each is left with one row's predictor.
3. That lane runs the row function, and hands the score and the curvature to the row's other lanes.
4. score_sum += score' X and, on tensor cores, cells += X' diag(curvature) X

Each team of warps keeps its sums in registers, and writes one line of them: the scalars, the score and the triangle.
"""

from typing import NamedTuple

from gpuirls_kernels.arguments import F64, Matrix, ParameterValues, SparseRows, Strided, Vectors, triangle
from gpuirls_kernels.code import Code, Kernel, factory
from gpuirls_kernels.cuda import REGISTER_GRAIN, WARP, WARPS, Needs, needing
from gpuirls_kernels.cuda.device import (
    block_count,
    block_index,
    dynamic_doubles,
    from_lane,
    own_doubles,
    read_afresh,
    sync_block,
    thread_index,
)
from gpuirls_kernels.cuda.staged import sparse_product
from gpuirls_kernels.cuda.sums import Partials, across_lanes, across_warp, clear
from gpuirls_kernels.cuda.tuned.fragments import (
    CELLS,
    DEPTH,
    SIDE,
    add_triangle,
    gain_and_bias,
    store_triangle,
    warp_index,
)
from gpuirls_kernels.cuda.tuned.held import (
    Shape,
    add_along_rows,
    first_column,
    lane_row,
    lanes_along,
    load,
    own_row,
    rows_of,
    width_of,
)
from gpuirls_kernels.primitives import advance, fused_multiply_add, is_null, lane, team, teams
from gpuirls_kernels.rows import AnyRow
from gpuirls_kernels.rows.tally import SCALARS, Record, record_at, tallied

MOST_GRAM_COLUMNS = 64  # with the intercept. A wider triangle does not fit a warp's registers.
LONE_WARPS = 4  # in a block, where each is a team by itself. Small blocks leave the fewest registers unused.

_WORKING_REGISTERS = 56  # that a usual row function and the addresses take, beside the rows and the sums
_FEWEST_REGISTERS = 76  # with fewer, even the narrowest logistic sweep spills
_GRAM_STEPS = {7: 4, 8: 2}  # the most, by span, where the triangle leaves no room for all eight
_FULL_SPAN = 8  # a wider one has half as many steps
_LONGEST_SPAN = 17  # 1,024 columns and an intercept, for the largest team
_CONTIGUOUS_SPANS = (3, 4, 6, 8, 12, 16)  # few, since each is compiled anew for each family
_CONTIGUOUS_VALUES = 32  # that a lane holds, at most
_PREDICTOR_SHAPE = Shape(abreast=DEPTH, span=2, steps=SIDE)
_PREDICTOR_REGISTERS = 80  # which lets three blocks share a multiprocessor
PREDICTOR_ROWS = WARPS * rows_of(_PREDICTOR_SHAPE)  # that a block of `predict` takes at a time


def gram_shapes(dense: int) -> list[Shape]:
    """The fastest is first. The others hold fewer rows, and so leave room for a longer row function."""
    span = -(-dense // SIDE)
    return [Shape(DEPTH, span, steps) for steps in (8, 4, 2) if steps <= _GRAM_STEPS.get(span, SIDE)]


def score_shape(dense: int, contiguous_rows: bool) -> Shape | None:
    """None if a row is too long for a block's registers."""
    if contiguous_rows and dense > _FULL_SPAN * SIDE:
        warps = -(-dense // (WARP * _CONTIGUOUS_SPANS[-1]))
        span = next(span for span in _CONTIGUOUS_SPANS if warps * WARP * span >= dense)
        steps = 1 << (_CONTIGUOUS_VALUES // span).bit_length() - 1
        return Shape(1, span, steps, warps) if warps <= WARPS else None
    warps = min(-(-dense // (_FULL_SPAN * SIDE)), WARPS)
    span = -(-dense // (warps * SIDE))
    return Shape(DEPTH, span, SIDE if span <= _FULL_SPAN else SIDE // 2, warps) if span <= _LONGEST_SPAN else None


def teams_a_block(shape: Shape) -> int:
    return LONE_WARPS if shape.team == 1 else 1


class Shared(NamedTuple):
    gain: F64  # these three have a number for each column
    bias: F64
    beta: F64
    posts: F64  # two sets of each warp's shares of the predictors, which take turns


def _shared(shape: Shape, memory: F64) -> Shared:
    width = width_of(shape)
    return Shared(memory, advance(memory, width), advance(memory, 2 * width), advance(memory, 3 * width))


def _shared_size(shape: Shape) -> int:
    return 3 * width_of(shape) + 2 * shape.team * WARP


def _copy_constants(shape: Shape, shared: Shared, matrix: Matrix, beta: F64, threads: int) -> None:
    for j in range(thread_index(), width_of(shape), threads):
        shared.gain[j], shared.bias[j] = gain_and_bias(matrix, j)
        shared.beta[j] = beta[j] if j < matrix.dense else 0.0
    sync_block()


def _to_basis(shape: Shape, x: F64, place: int, gain: float, bias: float, beta: float, shares: F64) -> None:
    """Takes one of the lane's columns to the solver's basis, and adds it to the shares of the predictors."""
    for step in range(shape.steps):
        at = step * shape.span + place
        x[at] = fused_multiply_add(x[at], gain, bias)
        shares[step] += x[at] * beta


def _add_across_team(shape: Shape, shared: Shared, turn: int, share: float) -> float:
    """Every warp gets the same total. A warp may post its next share while another still reads these."""
    if shape.team == 1:
        return share
    posts = advance(shared.posts, turn % 2 * shape.team * WARP)
    posts[thread_index()] = share
    sync_block()
    total = 0.0
    for warp in range(shape.team):
        total += posts[warp * WARP + lane()]
    return total


def _store_sums(shape: Shape, totals: F64, score_sum: F64, dense: int, line: F64) -> None:
    """The scalars and the score. Each warp of a team has tallied the same rows."""
    for scalar in range(SCALARS):
        total = across_warp(totals[scalar])
        if thread_index() % (shape.team * WARP) == 0:
            line[scalar] = total
    for place in range(shape.span):
        column, total = first_column(shape) + place * lanes_along(shape), across_lanes(score_sum[place], shape.abreast)
        if (lane_row(shape) == 0) & (column < dense):
            line[SCALARS + column] = total


@factory
def sweep(row: Code[AnyRow], shape: Shape, forms_gram: bool) -> Kernel:
    """Without a Gram of its own, it leaves each row's curvature for a wide one, unless `curvatures` is null."""
    tallied_row, span, steps, rows = tallied(row.build()), shape.span, shape.steps, rows_of(shape)
    value_count, cell_count = steps * span, CELLS * triangle(span, 0) if forms_gram else 1
    team_count = teams_a_block(shape)
    threads = team_count * shape.team * WARP
    certain = span - 1 if (shape.abreast, shape.team) == (DEPTH, 1) else 0  # such a shape has under eight spare columns

    registers = (2 * (value_count + span + cell_count) + _WORKING_REGISTERS) // REGISTER_GRAIN * REGISTER_GRAIN

    @needing(Needs(threads, _shared_size(shape), forms_gram, max(registers, _FEWEST_REGISTERS)))
    def kernel(
        count: int,
        matrix: Matrix,
        beta: F64,
        vectors: Vectors,
        parameters: ParameterValues,
        curvatures: F64,
        out: Partials,
    ) -> None:
        shared = _shared(shape, dynamic_doubles())
        _copy_constants(shape, shared, matrix, beta, threads)
        x, shares = own_doubles(value_count), own_doubles(steps)
        totals, score_sum, cells = own_doubles(SCALARS), own_doubles(span), own_doubles(cell_count)
        clear(totals, SCALARS)
        clear(score_sum, span)
        clear(cells, cell_count)

        own_team = block_index() * team_count + warp_index() // shape.team
        first, turn = own_team * rows, 0
        while first < count:
            load(shape, matrix, first, count, first_column(shape), certain, x)
            i = first + own_row(shape)
            record, is_own = record_at(vectors, min(i, count - 1)), (lane() < rows) & (i < count)

            clear(shares, steps)
            for place in range(span):
                j = first_column(shape) + place * lanes_along(shape)
                gain, bias = read_afresh(shared.gain, j), read_afresh(shared.bias, j)
                _to_basis(shape, x, place, gain, bias, read_afresh(shared.beta, j), shares)
            eta = _add_across_team(shape, shared, turn, add_along_rows(shape, shares))

            # A lane with no row of its own follows the others through the row function, and counts for nothing.
            record = Record(record.observation, record.freq if is_own else 0.0, record.offset)
            score, curvature = tallied_row(eta, record, parameters, Strided(totals, 0, 1))
            if not forms_gram and not is_null(curvatures) and is_own and warp_index() % shape.team == 0:
                curvatures[i] = curvature

            for step in range(steps):
                holder, values = step * shape.abreast + lane_row(shape), advance(x, step * span)
                row_score = from_lane(score, holder)
                for place in range(span):
                    score_sum[place] += row_score * values[place]
                if forms_gram:
                    add_triangle(cells, span, values, from_lane(curvature, holder))
            first += block_count() * team_count * rows
            turn += 1

        line = advance(out.values, own_team * out.stride)
        _store_sums(shape, totals, score_sum, matrix.dense, line)
        if forms_gram:
            store_triangle(cells, span, 0, matrix.dense, advance(line, SCALARS + matrix.dense))

    return kernel


@factory
def predict() -> Kernel:
    """eta = X beta, for any number of columns. One lane takes all of a row's sparse entries, so they should be few."""
    shape = _PREDICTOR_SHAPE
    steps, value_count = shape.steps, shape.steps * shape.span

    @needing(Needs(registers=_PREDICTOR_REGISTERS))
    def kernel(count: int, matrix: Matrix, sparse: SparseRows, beta: F64, eta: F64) -> None:
        x, shares = own_doubles(value_count), own_doubles(steps)
        for first in range(team() * WARP, count, teams() * WARP):
            clear(shares, steps)
            for left in range(0, matrix.dense, width_of(shape)):
                load(shape, matrix, first, count, left + first_column(shape), 0, x)
                for place in range(shape.span):
                    j = left + first_column(shape) + place * SIDE
                    gain, bias = gain_and_bias(matrix, j)
                    _to_basis(shape, x, place, gain, bias, beta[j] if j < matrix.dense else 0.0, shares)
            i, total = first + own_row(shape), add_along_rows(shape, shares)
            if i < count:
                eta[i] = total + sparse_product(sparse, i, advance(beta, matrix.dense), 0, 1)

    return kernel
