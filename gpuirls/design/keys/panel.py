"""Sorting the rows by the largest absorbed factor, so that each of its levels lies in one block of one rank.

The rows are distributed into buckets of levels, and each bucket is sorted while it is in cache.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpuirls.design.block import Block, order_by, run_bounds
from gpuirls.design.checks import Rule, enforce, enforce_finite
from gpuirls.design.key_terms import KeyTerm, intersections
from gpuirls.design.keys.buckets import Buckets, Distribution, LevelSizes, Parallel, gathered
from gpuirls.design.local_rows import LocalRows
from gpuirls.ranks import Comm
from gpuirls.sources.origin import Origin

_PIECE_CELLS = 2**20  # of a block's design when it is dense. Fewer leave the threads waiting for the interpreter.
_LEAST_PIECE_WIDTH = 8  # a narrower design's rows still have their vectors
_MOST_BUCKETS = 256  # of one rank, unless memory needs more. Gathering takes a step for each bucket of each run.


def largest_first(data: LocalRows) -> tuple[KeyTerm, ...]:
    return tuple(sorted(data.absorbed, key=lambda term: -len(data.keys[term.key])))


def _buckets(data: LocalRows, key: str, piece_rows: int, comm: Comm) -> Buckets:
    sizes = LevelSizes.of(data, key, comm)
    wanted = max(piece_rows, int(sizes.rows.sum()) // comm.size // _MOST_BUCKETS)
    return Buckets.in_order(sizes.rows, min(wanted, sizes.affordable), comm.size)


def _sorted_pieces(bucket: Block, key: str, piece_rows: int) -> list[Block]:
    order = order_by(bucket.keys[key])
    bounds, count = run_bounds(bucket.keys[key][order]), max(1, round(bucket.rows / piece_rows))
    edges = np.unique(bounds[np.searchsorted(bounds, np.arange(count + 1) * bucket.rows // count)])
    return [replace(bucket.take(order[start:stop]), origin=Origin()) for start, stop in itertools.pairwise(edges)]


def sorted_panel(data: LocalRows, comm: Comm, rules: list[Rule], parallel: Parallel, threads: int) -> LocalRows:
    """It empties `data.parts`, to make room."""

    def check() -> None:
        """Before any row moves, while a message can still say where it came from."""
        enforce_finite(data)
        enforce(data, rules)

    comm.together(check, "the rows to be checked")
    key, store = largest_first(data)[0].key, data.store
    wanted_keys = {term.key for term in (*data.absorbed, *(term for _, term in intersections(data.clusters)))}
    piece_rows = max(1, _PIECE_CELLS // max(len(data.layout.names), _LEAST_PIECE_WIDTH))
    buckets = _buckets(data, key, piece_rows, comm)
    assert isinstance(data.parts, list)
    runs = Distribution(key, buckets, wanted_keys, store, comm, parallel, threads).runs(data.parts)

    def pieces_of(bucket: int) -> list[Block]:
        rows = gathered(runs, bucket)
        return _sorted_pieces(rows, key, piece_rows) if rows else []

    def pieces() -> Iterator[Block]:
        for first in range(0, buckets.each_rank, threads):
            for blocks in parallel(pieces_of, range(first, min(first + threads, buckets.each_rank))):
                yield from blocks

    parts = comm.together(lambda: store.keep(pieces()), "the rows to be sorted")
    store.release(run.part for run in runs)
    return replace(data, parts=parts)
