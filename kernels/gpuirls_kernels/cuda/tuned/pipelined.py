"""The whole sweep in one kernel, where the Gram is too wide for one warp's registers.

Tiles of 32 rows pass through a ring of stages in shared memory, with one barrier for each. At any time,

- later tiles are on their way from global memory;
- the weighing warps take one tile to the solver's basis, and run the row function on it;
- each multiplying warp adds the tile before it to one block of 32 x 32 cells of the Gram.

A block on the diagonal has fewer products to do, so its warp also adds up X'score and X'curvature. The second is the
intercept's row of the Gram, and so the intercept takes no column of a tile.
"""

from typing import NamedTuple

from gpuirls_kernels.arguments import F64, Matrix, ParameterValues, Strided, Vectors, triangle
from gpuirls_kernels.code import Code, Kernel, factory
from gpuirls_kernels.cuda import WARP, Needs, needing
from gpuirls_kernels.cuda.device import (
    await_copies,
    block_count,
    block_index,
    copied_value,
    dynamic_doubles,
    end_copy_group,
    own_doubles,
    shared_doubles,
    sync_block,
    sync_roles,
    thread_index,
)
from gpuirls_kernels.cuda.sums import Partials, across_lanes, across_warp, clear
from gpuirls_kernels.cuda.tiled import tile_corner
from gpuirls_kernels.cuda.tuned.fragments import (
    CELLS,
    DEPTH,
    SIDE,
    add_triangle,
    add_two_squares,
    gain_and_bias,
    operand_column,
    operand_row,
    store_square,
    store_triangle,
    warp_index,
)
from gpuirls_kernels.cuda.tuned.tiles import Tile, place_in, start_fetch, tile_size
from gpuirls_kernels.primitives import advance, fused_multiply_add, lane
from gpuirls_kernels.rows import AnyRow
from gpuirls_kernels.rows.tally import SCALARS, Record, record_at, tallied

WIDTHS = (64, 96, 128)  # of X's own columns
ROWS = 32  # of a tile

_SPAN = 4  # operands along a side of a warp's block
_BLOCK = _SPAN * SIDE
_BLOCK_CELLS = CELLS * _SPAN * _SPAN
_WEIGHERS = ROWS // SIDE  # warps. Each has eight rows, with four lanes for each.
_STAGES = 4  # one is multiplied, one is weighed and two are on their way. No more fit the shared memory of sm_80.
_PENDING = _STAGES - 3  # the tiles that may still be on their way when the next one is needed
_BATCH = 8  # values that a lane reads before it writes any, so that their loads overlap

# A weighing warp's sums: the scalars, and then those of the rows' scores and curvatures.
_SCORE_TOTAL, _CURVATURE_TOTAL, _TOTALS = SCALARS, SCALARS + 1, SCALARS + 2


def padded_width(columns: int) -> int:
    return min(width for width in WIDTHS if width >= columns)


class Shared(NamedTuple):
    tiles: F64
    gain: F64  # these three have a number for each column
    bias: F64
    beta: F64
    score: F64  # these two have one for each row of each stage
    curvature: F64
    totals: F64  # a line for each weighing warp


def _multipliers(tile: Tile) -> int:
    return triangle(tile.columns // _BLOCK, 0)


def _first_row(turn: int) -> int:
    """Of the block's tile. The blocks take the tiles in rotation."""
    return (turn * block_count() + block_index()) * ROWS


def _stage(tile: Tile, shared: Shared, turn: int) -> F64:
    return advance(shared.tiles, turn % _STAGES * tile_size(tile))


# The weighing warps.


def _share_of_predictor(tile: Tile, shared: Shared, matrix: Matrix, values: F64, batch: F64, sums: F64) -> float:
    """Takes the lane's quarter of a row to the solver's basis, in place. `values` starts at the lane's first."""
    clear(sums, DEPTH)
    for start in range(tile.columns // (DEPTH * _BATCH)):
        for at in range(_BATCH):
            ahead = DEPTH * (start * _BATCH + at)
            j, raw = operand_row() + ahead, copied_value(advance(values, place_in(tile, 0, ahead)), matrix.x)
            batch[at] = fused_multiply_add(raw, shared.gain[j], shared.bias[j])
            sums[at % DEPTH] += batch[at] * shared.beta[j]  # several sums, since each addition waits for the last
        for at in range(_BATCH):
            values[place_in(tile, 0, DEPTH * (start * _BATCH + at))] = batch[at]
    return (sums[0] + sums[1]) + (sums[2] + sums[3])


# The multiplying warps.


def _start_turn(tile: Tile, shared: Shared, matrix: Matrix, count: int, turn: int) -> None:
    if _first_row(turn) < count:
        start_fetch(tile, matrix, _first_row(turn), count, 0, _multipliers(tile), _stage(tile, shared, turn))
    end_copy_group()


def _await_weights(tile: Tile, shared: Shared, matrix: Matrix, count: int, turn: int) -> None:
    """Afterwards this turn's tile is weighed, the next has arrived, and the last one's stage is being filled again."""
    await_copies(_PENDING)
    sync_roles()
    _start_turn(tile, shared, matrix, count, turn + _STAGES - 1)


def _read_operands(tile: Tile, values: F64, step: int, left: int, x: F64) -> None:
    for at in range(_SPAN):
        x[at] = values[place_in(tile, DEPTH * step + operand_row(), left + SIDE * at + operand_column())]


def _multiply_below_diagonal(
    tile: Tile, shared: Shared, matrix: Matrix, count: int, top: int, left: int, cells: F64, x: F64, gram: F64
) -> None:
    a, b, turn = x, advance(x, _SPAN), 0
    while _first_row(turn) < count:
        _await_weights(tile, shared, matrix, count, turn)
        values, curvature = _stage(tile, shared, turn), advance(shared.curvature, turn % _STAGES * ROWS)
        for step in range(ROWS // DEPTH):
            _read_operands(tile, values, step, top, a)
            _read_operands(tile, values, step, left, b)
            weight = curvature[DEPTH * step + operand_row()]
            for pair in range(_SPAN // 2):
                row = 2 * pair
                if top + SIDE * row < matrix.columns:
                    for column in range(_SPAN):
                        upper, lower = row * _SPAN + column, (row + 1) * _SPAN + column
                        add_two_squares(cells, upper, lower, weight * a[row], weight * a[row + 1], b[column])
        turn += 1
    for row in range(_SPAN):
        for column in range(_SPAN):
            store_square(cells, row * _SPAN + column, top + SIDE * row, left + SIDE * column, matrix.columns, gram)


def _multiply_on_diagonal(
    tile: Tile, shared: Shared, matrix: Matrix, count: int, left: int, cells: F64, x: F64, score_sum: F64, gram: F64
) -> None:
    by_score = advance(cells, CELLS * triangle(_SPAN, 0))  # the triangle leaves room for these
    by_curvature, turn = advance(by_score, _SPAN), 0
    while _first_row(turn) < count:
        _await_weights(tile, shared, matrix, count, turn)
        for step in range(ROWS // DEPTH):
            _read_operands(tile, _stage(tile, shared, turn), step, left, x)
            i = turn % _STAGES * ROWS + DEPTH * step + operand_row()
            score, weight = shared.score[i], shared.curvature[i]
            for at in range(_SPAN):
                by_score[at] += score * x[at]
                by_curvature[at] += weight * x[at]
            add_triangle(cells, _SPAN, x, weight)
        turn += 1
    store_triangle(cells, _SPAN, left, matrix.columns, gram)
    for at in range(_SPAN):
        j = left + SIDE * at + operand_column()
        score, weight = across_lanes(by_score[at], DEPTH), across_lanes(by_curvature[at], DEPTH)
        if (operand_row() == 0) & (j < matrix.columns):
            score_sum[j] = score
            if matrix.dense > matrix.columns:
                gram[triangle(matrix.columns, j)] = weight * _intercept(matrix)


def _intercept(matrix: Matrix) -> float:
    """Its value in every row, or zero if there is none."""
    return gain_and_bias(matrix, matrix.columns)[1]


def _store_totals(shared: Shared, matrix: Matrix, line: F64) -> None:
    """The scalars, and the intercept's own score and cell."""
    index, total, last = thread_index(), 0.0, matrix.columns
    if index < _TOTALS:
        for warp in range(_WEIGHERS):
            total += shared.totals[warp * _TOTALS + index]
        if index < SCALARS:
            line[index] = total
        elif (index == _SCORE_TOTAL) & (last < matrix.dense):
            line[SCALARS + last] = total * _intercept(matrix)
        elif last < matrix.dense:
            line[SCALARS + matrix.dense + triangle(last, last)] = total * _intercept(matrix) ** 2


@factory
def sweep(row: Code[AnyRow], width: int, by_columns: bool) -> Kernel:
    """`width` is from `padded_width`. Each block fills one line of `out`: the scalars, the score and the triangle."""
    tallied_row, tile = tallied(row.build()), Tile(ROWS, width, by_columns)
    multipliers, ring_size = _multipliers(tile), _STAGES * tile_size(tile)
    threads, rows_in_ring, totals_size = (multipliers + _WEIGHERS) * WARP, _STAGES * ROWS, _WEIGHERS * _TOTALS

    def weigh(
        shared: Shared, count: int, matrix: Matrix, beta: F64, vectors: Vectors, parameters: ParameterValues
    ) -> None:
        totals, batch, sums = own_doubles(_TOTALS), own_doubles(_BATCH), own_doubles(DEPTH)
        clear(totals, _TOTALS)
        weigher, turn = warp_index() - multipliers, 0
        own_row, is_first_lane = SIDE * weigher + operand_column(), operand_row() == 0
        level = _intercept(matrix) * beta[matrix.columns] if matrix.dense > matrix.columns else 0.0
        while _first_row(turn) < count:
            i = _first_row(turn) + own_row
            record = record_at(vectors, min(i, count - 1))
            sync_roles()
            values = advance(_stage(tile, shared, turn), place_in(tile, own_row, operand_row()))
            eta = level + across_lanes(_share_of_predictor(tile, shared, matrix, values, batch, sums), DEPTH)
            record = Record(record.observation, record.freq if is_first_lane & (i < count) else 0.0, record.offset)
            score, curvature = tallied_row(eta, record, parameters, Strided(totals, 0, 1))
            totals[_SCORE_TOTAL] += score
            totals[_CURVATURE_TOTAL] += curvature
            if is_first_lane:
                place = turn % _STAGES * ROWS + own_row
                shared.score[place], shared.curvature[place] = score, curvature
            turn += 1
        sync_roles()  # which hands on the last tile
        for index in range(_TOTALS):
            total = across_warp(totals[index])
            if lane() == 0:
                shared.totals[weigher * _TOTALS + index] = total

    @needing(Needs(threads, ring_size, tensor_cores=True))
    def kernel(
        count: int, matrix: Matrix, beta: F64, vectors: Vectors, parameters: ParameterValues, out: Partials
    ) -> None:
        shared = Shared(
            tiles=dynamic_doubles(),
            gain=shared_doubles(width),
            bias=shared_doubles(width),
            beta=shared_doubles(width),
            score=shared_doubles(rows_in_ring),
            curvature=shared_doubles(rows_in_ring),
            totals=shared_doubles(totals_size),
        )
        j = thread_index()
        if j < width:
            is_real = j < matrix.columns
            shared.gain[j], shared.bias[j] = gain_and_bias(matrix, j) if is_real else (0.0, 0.0)
            shared.beta[j] = beta[j] if is_real else 0.0

        line = advance(out.values, block_index() * out.stride)
        if warp_index() >= multipliers:
            weigh(shared, count, matrix, beta, vectors, parameters)
        else:
            cells, x = own_doubles(_BLOCK_CELLS), own_doubles(_BATCH)
            clear(cells, _BLOCK_CELLS)
            for turn in range(_STAGES - 2):
                _start_turn(tile, shared, matrix, count, turn)
            _await_weights(tile, shared, matrix, count, -1)  # there are none, but the first tile arrives
            (top, left), gram = tile_corner(warp_index(), _BLOCK), advance(line, SCALARS + matrix.dense)
            if top == left:
                _multiply_on_diagonal(tile, shared, matrix, count, left, cells, x, advance(line, SCALARS), gram)
            else:
                _multiply_below_diagonal(tile, shared, matrix, count, top, left, cells, x, gram)
        sync_block()
        _store_totals(shared, matrix, line)

    return kernel
