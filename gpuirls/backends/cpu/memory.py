"""The memory that the CPU's kernels work in: aligned to cache lines, with the dense columns padded to whole vectors."""

from typing import NamedTuple

import numpy as np

from gpuirls.backends.basis import Basis
from gpuirls_kernels.arguments import flatten
from gpuirls_kernels.code import Precision
from gpuirls_kernels.cpu.vectors import CACHE_LINE, DOUBLES_IN_A_CACHE_LINE, LANES
from gpuirls_kernels.cpu.workspace import BLOCK, LINES_SIZE, ONES, SCALAR_SUMS, Square, Tile, Workspace

_DOUBLE = 8  # bytes
_UNPADDED_WIDTH = 16  # a tile that is no wider fits the first-level cache however its rows fall


def rounded_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def aligned_zeros(*sizes: int) -> tuple[list[np.ndarray], list[int]]:
    """Arrays that each start on a cache line, and their addresses, which are slow to ask NumPy for."""
    arena = np.zeros(sum(sizes) + DOUBLES_IN_A_CACHE_LINE * (len(sizes) + 1))
    base, arrays, addresses = arena.ctypes.data, [], []
    start = -base % CACHE_LINE // _DOUBLE
    for size in sizes:
        arrays.append(arena[start : start + size])
        addresses.append(base + _DOUBLE * start)
        start += size + -size % DOUBLES_IN_A_CACHE_LINE
    return arrays, addresses


class Padding(NamedTuple):
    width: int  # of the tile
    tile_stride: int
    size: int  # of a score, and of a Gram's side: the tile's columns, the sparse ones, and one for an empty slot
    places: slice | np.ndarray  # of the design's own columns among those

    @property
    def indices(self) -> np.ndarray:
        """`places`, as an array."""
        return np.arange(self.size)[self.places]

    @classmethod
    def of(cls, basis: Basis) -> "Padding":
        dense, sparse = basis.dense, basis.size - basis.dense
        width = rounded_up(dense, LANES)
        # Rows that lie an odd number of cache lines apart spread over all the cache's sets.
        stride = (
            width if width <= _UNPADDED_WIDTH else rounded_up(width, DOUBLES_IN_A_CACHE_LINE) | DOUBLES_IN_A_CACHE_LINE
        )
        if not sparse:
            return cls(width, stride, stride, slice(dense))
        places = np.concatenate([np.arange(dense), width + np.arange(sparse)])
        return cls(width, stride, rounded_up(width + sparse + 1, DOUBLES_IN_A_CACHE_LINE), places)


class Needs(NamedTuple):
    """What one kind of sweep needs, beside a tile and its lines."""

    scores: int
    grams: int
    gram_precision: Precision = "f8"
    scratch: int = 0  # doubles. With none, the kernels' scratch is the tile itself.
    joint_lines: int = 0  # doubles


class Space:
    """One range of rows' tile and sums."""

    def __init__(self, padding: Padding, needs: Needs) -> None:
        side, cells = padding.size, needs.grams * padding.size**2
        gram_doubles = cells if needs.gram_precision == "f8" else -(-cells // 2)
        (_, _, lines, _, scores, grams), (tile_at, scratch_at, lines_at, joint_at, scores_at, grams_at) = aligned_zeros(
            BLOCK * padding.tile_stride, needs.scratch, LINES_SIZE, needs.joint_lines, needs.scores * side, gram_doubles
        )
        lines[ONES : ONES + BLOCK] = 1.0
        self.by_position = lines[SCALAR_SUMS:].reshape(-1, BLOCK)  # the scalars, then an intercept's score and Gram
        self.scores = scores.reshape(needs.scores, side)
        self.grams = grams.view(needs.gram_precision)[:cells].reshape(needs.grams, side, side)
        self.sums = self.by_position, self.scores, self.grams

        workspace = Workspace(
            tile=Tile(tile_at, padding.width, padding.tile_stride),
            scratch=scratch_at if needs.scratch else tile_at,
            lines=lines_at,
            score_sum=scores_at,
            gram=Square(grams_at if cells else None, side),
        )
        self.arguments = flatten([workspace, joint_at] if needs.joint_lines else [workspace])
