"""Queueing the score and the Gram of an X that is too wide for one kernel to sweep."""

from collections.abc import Iterable

from gpuirls.arrays import Array
from gpuirls.backends.arguments import precision
from gpuirls.backends.cuda.workspace import Division, Workspace
from gpuirls_kernels.arguments import Matrix
from gpuirls_kernels.cuda import PANEL, GramMethod, staged, sums, tiled
from gpuirls_kernels.cuda.joint import Lines
from gpuirls_kernels.cuda.tuned import wide

LARGE_TILES_FROM = 513  # columns. With fewer, too much of the large tiles on the diagonal would be wasted.
_WAVES = 8  # of the tuned Gram's blocks, since a tile on the diagonal or at the edge has less to do


def _edge(matrix: Matrix) -> int:
    return tiled.EDGES[matrix.dense >= LARGE_TILES_FROM]


def add_score(space: Workspace, matrix: Matrix, score: Array, total: Array) -> None:
    division = Division(staged.score().with_real(precision(matrix.x)), pieces=-(-matrix.dense // PANEL))
    space.merge(space.sum_by_shares(division, len(score), matrix.dense, matrix, score), total)


def on_tensor_cores(space: Workspace, matrix: Matrix, lines: int) -> Division | None:
    """For a Gram under each of so many lines of weights, if the tuned kernel may form them."""
    kernel = wide.gram(_edge(matrix), matrix.column_stride != 1).with_real(precision(matrix.x))
    if not space.may_use(kernel, matrix):
        return None
    return Division(kernel, lines * tiled.tile_count(matrix.dense, _edge(matrix)), waves=_WAVES)


def add_gram(space: Workspace, matrix: Matrix, curvature: Array, method: GramMethod, packed: Array) -> None:
    rows = len(curvature)
    if method is GramMethod.TENSOR and (division := on_tensor_cores(space, matrix, lines=1)):
        partials = space.sum_by_shares(division, rows, packed.size, matrix, Lines(curvature, 1, rows))
    else:
        kernel = tiled.gram(GramMethod.SINGLE if method is GramMethod.SINGLE else GramMethod.DOUBLE, _edge(matrix))
        division = Division(kernel.with_real(precision(matrix.x)), tiled.tile_count(matrix.dense, _edge(matrix)))
        partials = space.sum_by_shares(division, rows, packed.size, matrix, curvature)
    space.merge(partials, packed)


def add_gram_of_pieces(space: Workspace, pieces: Iterable[Array], size: int, packed: Array) -> None:
    """By cuBLAS, from weighted copies of the rows."""
    from cupy import cublas

    square = space.buffer("square", size * size).reshape(size, size)
    square.fill(0.0)
    for piece in pieces:
        cublas.syrk("T", piece, out=square, beta=1.0, lower=True)  # with both in C order, CuPy copies nothing
    space.gpu.launch(sums.pack(), space.gpu.blocks(sums.pack(), square.size), size, square, packed)
