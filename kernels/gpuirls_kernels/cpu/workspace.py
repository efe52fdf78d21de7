"""What a thread holds while it works on one block of rows, all of which fits in its caches."""

from typing import NamedTuple

from gpuirls_kernels.arguments import F64, Real, Vectors
from gpuirls_kernels.primitives import advance, is_null
from gpuirls_kernels.rows.tally import SCALARS

BLOCK = 256  # the most rows that a thread holds at once

# A line has a number for each row of the block. These are the lines' places in `Workspace.lines`.
# The two constant lines stand in for absent vectors. They lie outside the written ones, or LLVM's test for overlap
# would choose the scalar loop.
ZEROS, ONES, ETA, SCORE, CURVATURE, VALUE = (line * BLOCK for line in range(6))
# Sums are kept for each position in the block, which vectorizes as it stands. The host adds the positions up.
SCALAR_SUMS = VALUE + BLOCK
INTERCEPT_SCORE = SCALAR_SUMS + SCALARS * BLOCK  # these two are for a design that is an intercept alone
INTERCEPT_CURVATURE = INTERCEPT_SCORE + BLOCK
LINES_SIZE = INTERCEPT_CURVATURE + BLOCK


class Tile(NamedTuple):
    """The block's dense columns in the solver's basis: row-major float64, padded with zeros to whole vectors."""

    values: F64
    width: int
    stride: int


class Square(NamedTuple):
    """A row-major Gram, of which the lower triangle counts. The sparse columns follow the tile's."""

    values: Real  # null if no Gram is wanted
    stride: int


class Workspace(NamedTuple):
    tile: Tile
    scratch: F64  # for BLAS's weighted rows, or for the products that give K predictors
    lines: F64
    score_sum: F64
    gram: Square


def _part(vector: F64, first: int, default: F64) -> F64:
    return default if is_null(vector) else advance(vector, first)


def block_vectors(vectors: Vectors, first: int, lines: F64) -> Vectors:
    """From row `first` on, with none null."""
    zeros, ones = advance(lines, ZEROS), advance(lines, ONES)
    return Vectors(
        y=_part(vectors.y, first, zeros),
        weights=_part(vectors.weights, first, ones),
        freq=_part(vectors.freq, first, ones),
        offset=_part(vectors.offset, first, zeros),
        extra=_part(vectors.extra, first, zeros),
    )
