"""One thread's sweep with K predictors. A block of X is read once, and three matrix products follow in the cache:

eta = tile B                                        for the K columns of coefficients, B
score_sum[k] += score[k] tile
gram[e][i, :] += curvature[e] (tile[:, i] * tile)   for each entry e of the rows' K x K curvature

The entries share the products of two columns, so all their Grams cost one multiply-add for each cell.
"""

from typing import NamedTuple

from gpuirls_kernels.arguments import F64, Matrix, ParameterValues, SparseRows, Strided, Vectors
from gpuirls_kernels.code import Code, Kernel, factory
from gpuirls_kernels.cpu.sweep import RowStage, record_in_block
from gpuirls_kernels.cpu.tiles import Reader
from gpuirls_kernels.cpu.vectors import LANES, call, splat, store, use_wide_vectors
from gpuirls_kernels.cpu.workspace import BLOCK, ETA, SCALAR_SUMS, ZEROS, Square, Tile, Workspace, block_vectors
from gpuirls_kernels.primitives import advance, is_null
from gpuirls_kernels.rows import AnyJointRow, Predictors
from gpuirls_kernels.rows.tally import counted, tallied_jointly

ROWS = 128  # in a block. A product's three operands then share the first-level cache.
LINE = ROWS + 8  # from one of the lines below to the next. A power of two would put them all in a few cache sets.
MOST_LINES = 6 if LANES == 4 else 12  # in one product: with two vectors each, they nearly fill the registers
_MOST_VECTORS = 3  # of predictors in one product


class Counts(NamedTuple):
    predictors: int  # K
    entries: int  # of the curvature, or zero if no Gram is wanted


class Coefficients(NamedTuple):
    by_column: F64  # B, row-major, for the tile's columns
    padded: int  # B's stride: K, rounded up by `padded_predictors`
    by_predictor: F64  # K lines, each laid out as `Workspace.score_sum` is
    stride: int


class JointStages(NamedTuple):
    """Addresses of kernels. Zero skips the stage."""

    load_tile: Reader
    predict: int
    sparse_predict: int  # `sparse.predict`
    add_scores: int  # `products`
    add_grams: int  # `products`, weighted
    add_sparse: int  # `sparse.accumulate`


# After the lines of `Workspace.lines`, in memory of their own, come K predictors, K lines of scratch, K scores and
# the curvature's entries. A product may read up to MOST_LINES past the last.
SCRATCH, SCORES, CURVATURES = 1, 2, 3  # in units of K lines


def joint_lines_size(counts: Counts) -> int:
    return (CURVATURES * counts.predictors + counts.entries + MOST_LINES) * LINE


def product_height(lines: int) -> int:
    """The lines to take at once, so that the last product is nearly as full as the others."""
    return -(-lines // -(-lines // MOST_LINES))


def predictor_vectors(predictors: int) -> int:
    return min(-(-predictors // LANES), _MOST_VECTORS)


def padded_predictors(predictors: int) -> int:
    panel = LANES * predictor_vectors(predictors)
    return -(-predictors // panel) * panel


@factory
def predict(vectors: int) -> Kernel:
    """Fills K lines with tile B. The product gives a few rows of `vectors` vectors, which are then turned on end."""
    from gpuirls_kernels.cpu.microkernel import outer_products  # it imports Numba

    height, panel = 8 if vectors == 1 else 4, vectors * LANES
    multiply = outer_products([vectors] * height)

    def kernel(rows: int, tile: Tile, dense: int, beta: Coefficients, predictors: int, scratch: F64, eta: F64) -> None:
        for first in range(0, predictors, panel):
            for at in range(0, ROWS * panel, LANES):
                store(scratch, at, splat(0.0))
            right = advance(beta.by_column, first), beta.padded
            for i in range(0, rows, height):
                left, out = (
                    (advance(tile.values, i * tile.stride), tile.stride, 1),
                    (advance(scratch, i * panel), panel),
                )
                multiply(left, right, (scratch, 0), dense, out, scratch)
            for k in range(min(panel, predictors - first)):
                line = advance(eta, (first + k) * LINE)
                for i in range(rows):
                    line[i] = scratch[i * panel + k]

    return kernel


def predict_scratch_size() -> int:
    return ROWS * _MOST_VECTORS * LANES


@factory
def terms(row: Code[AnyJointRow], known_predictors: int, wants_curvature: bool) -> Kernel:
    """A small K is compiled in, so that the loops over it unroll and that over the rows vectorizes. Else it is zero."""
    tallied_row = tallied_jointly(row.build())

    def kernel(
        count: int, counts: Counts, vectors: Vectors, weighted: int, parameters: ParameterValues, lines: F64, joint: F64
    ) -> None:
        use_wide_vectors()
        size = known_predictors or counts.predictors
        for i in range(min(count, ROWS)):
            record = record_in_block(vectors, i)
            predictors = Predictors(
                size=size,
                eta=Strided(joint, i, LINE),
                offset=record.offset,
                score=Strided(joint, SCORES * size * LINE + i, LINE),
                wants_curvature=wants_curvature,
                curvature=Strided(joint, CURVATURES * size * LINE + i, LINE),
                scratch=Strided(joint, SCRATCH * size * LINE + i, LINE),
            )
            tallied_row(predictors, record, parameters, Strided(lines, SCALAR_SUMS + i, BLOCK))
        for derivative in range(size + counts.entries if weighted else 0):
            line = advance(joint, (SCORES * size + derivative) * LINE)
            for i in range(count):
                line[i] = counted(record_in_block(vectors, i), line[i])

    return kernel


@factory
def products(height: int, grams: bool) -> Kernel:
    """For each of `count` lines, adds line' tile to `out` or, with `grams`, the triangle of tile' diag(line) tile.

    The lines' sums lie `out_stride` apart, and there is room for a multiple of `height` of them.
    """
    from gpuirls_kernels.cpu.microkernel import outer_products  # it imports Numba

    one_vector, two_vectors = (outer_products([width] * height, weighted=grams) for width in (1, 2))

    def kernel(rows: int, tile: Tile, dense: int, lines: F64, count: int, out: Square, out_stride: int) -> None:
        for first in range(0, count, height):
            left = advance(lines, first * LINE), LINE, 1
            for j in range(0, dense, 2 * LANES):
                right = advance(tile.values, j), tile.stride
                for i in range(j if grams else dense - 1, dense):  # a score is as wide as a triangle's last line
                    weight = advance(tile.values, i), tile.stride
                    cells = advance(out.values, first * out_stride + i * out.stride + j), out_stride
                    if i < j + LANES:
                        one_vector(left, right, weight, rows, cells, lines)
                    else:
                        two_vectors(left, right, weight, rows, cells, lines)

    return kernel


class Job(NamedTuple):
    """What the products need."""

    stages: JointStages
    counts: Counts
    matrix: Matrix
    sparse: SparseRows
    beta: Coefficients


def predict_block(first: int, count: int, space: Workspace, joint: F64, job: Job) -> None:
    """Loads the tile, and fills the K lines of predictors."""
    stages, beta, tile, reader = job.stages, job.beta, space.tile, job.stages.load_tile
    call(reader.address, first, count, job.matrix, reader.starts, beta.by_predictor, tile, advance(space.lines, ETA))
    call(stages.predict, count, tile, job.matrix.dense, beta, job.counts.predictors, space.scratch, joint)
    for k in range(job.counts.predictors if stages.sparse_predict else 0):
        own_beta = advance(beta.by_predictor, k * beta.stride + tile.width)
        call(stages.sparse_predict, first, count, job.sparse, own_beta, advance(joint, k * LINE))


def add_block(first: int, count: int, space: Workspace, joint: F64, job: Job) -> None:
    """From the lines of scores and curvatures to their sums."""
    stages, tile, dense, stride = job.stages, space.tile, job.matrix.dense, job.beta.stride
    size, entries, gram_size = job.counts.predictors, job.counts.entries, stride * space.gram.stride
    scores, curvatures = advance(joint, SCORES * size * LINE), advance(joint, CURVATURES * size * LINE)
    call(stages.add_scores, count, tile, dense, scores, size, Square(space.score_sum, 0), stride)
    if stages.add_grams:
        call(stages.add_grams, count, tile, dense, curvatures, entries, space.gram, gram_size)
    # The sparse stage takes a score and a curvature together, and there may be more of the second.
    for e in range(max(size, entries) if stages.add_sparse else 0):
        score = advance(scores, e * LINE) if e < size else advance(space.lines, ZEROS)
        score_sum = advance(space.score_sum, min(e, size - 1) * stride)
        gram = Square(advance(space.gram.values, e * gram_size if entries else 0), space.gram.stride)
        curvature = advance(curvatures, e * LINE if entries else 0)
        call(stages.add_sparse, first, count, job.sparse, tile, score, curvature, score_sum, gram)


@factory
def driver() -> Kernel:
    def kernel(
        start: int, stop: int, space: Workspace, joint: F64, job: Job, vectors: Vectors, row_stage: RowStage
    ) -> None:
        weighted = 0 if is_null(vectors.weights) & is_null(vectors.freq) else 1
        for first in range(start, stop, ROWS):
            count, own = min(ROWS, stop - first), block_vectors(vectors, first, space.lines)
            predict_block(first, count, space, joint, job)
            call(row_stage.address, count, job.counts, own, weighted, row_stage.parameters, space.lines, joint)
            add_block(first, count, space, joint, job)

    return kernel
