"""Sorting the rows by the largest absorbed factor, so that each of its levels lies in one block of one rank.

It is a merge sort by distribution, which reads and writes only long stretches, and so also suits data on disk. The
levels are cut into buckets of about equal rows. Each block becomes a run that is ordered by bucket, and goes to the
ranks that own its buckets. Each bucket is then gathered from the runs, and sorted while it is in cache.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.design.block import Block, Part, order_by, run_bounds, stack
from gpuirls.design.checks import Rule, enforce, enforce_finite
from gpuirls.design.key_terms import KeyTerm, intersections
from gpuirls.design.local_rows import LocalRows
from gpuirls.ranks import Comm
from gpuirls.sources.origin import Origin

_PIECE_CELLS = 2**20  # of a block's design when it is dense. Fewer leave the threads waiting for the interpreter.
_LEAST_PIECE_WIDTH = 8  # a narrower design's rows still have their vectors
_MOST_BUCKETS = 256  # of one rank, unless memory needs more. Gathering takes a step for each bucket of each run.
_RUN_BYTES = 2**25
_SHARE_OF_ROOM = 1 / 8  # that a run or a bucket may take

Parallel: TypeAlias = Callable[
    [Callable[[Any], Any], Sequence[Any]], list[Any]
]  # maps work over items, on some threads


def largest_first(data: LocalRows) -> tuple[KeyTerm, ...]:
    return tuple(sorted(data.absorbed, key=lambda term: -len(data.keys[term.key])))


class _Buckets(NamedTuple):
    of_level: np.ndarray
    each_rank: int  # has so many, in order

    @classmethod
    def of(cls, sizes: np.ndarray, rows_in_one: int, ranks: int) -> "_Buckets":
        """From the rows of each level."""
        ends = np.cumsum(sizes)
        each_rank = math.ceil(ends[-1] / ranks / rows_in_one)
        of_level = (ends - sizes) / ends[-1] * (each_rank * ranks)
        return cls(of_level.astype(np.min_scalar_type(each_rank * ranks)), each_rank)


class _Run(NamedTuple):
    part: Part
    bounds: np.ndarray  # where each of this rank's buckets starts


class _Sorter:
    def __init__(self, data: LocalRows, comm: Comm, parallel: Parallel, threads: int) -> None:
        self.comm, self.parallel, self.threads, self.store = comm, parallel, threads, data.store
        self.key = largest_first(data)[0].key
        self.wanted_keys = {term.key for term in (*data.absorbed, *(term for _, term in intersections(data.clusters)))}
        self.piece_rows = max(1, _PIECE_CELLS // max(len(data.layout.names), _LEAST_PIECE_WIDTH))
        self.most_bytes = int(min(_RUN_BYTES, _SHARE_OF_ROOM * data.store.capacity))

        def sizes() -> np.ndarray:
            counts = np.zeros(len(data.keys[self.key]), np.int64)
            for block in data.blocks():
                np.add.at(counts, block.keys[self.key], 1)
            return counts

        by_level, nbytes = comm.share(lambda: (sizes(), sum(part.nbytes for part in data.parts)), "the levels' sizes")
        rows = int(by_level.sum())
        affordable = comm.share(lambda: 1 + rows * self.most_bytes // nbytes, "the ranks' memory", min)
        wanted = max(self.piece_rows, rows // comm.size // _MOST_BUCKETS)
        self.buckets = _Buckets.of(by_level, min(wanted, affordable), comm.size)

    def runs(self, blocks: Iterator[Block]) -> list[_Run]:
        """Every rank takes part in every round, whether or not it has rows left."""
        stretches = (block.take(rows) for block in blocks for rows in block.cuts(1 + block.nbytes // self.most_bytes))
        runs: list[_Run] = []
        while True:
            ordered = self.comm.together(lambda: self._next_in_order(stretches), "the rows to be ordered")
            if not self.comm.share(lambda: len(ordered), "the rows to be ordered"):  # noqa: B023
                return runs
            runs += self._exchanged(ordered)

    def _next_in_order(self, stretches: Iterator[Block]) -> list[tuple[Block, np.ndarray]]:
        def in_order(block: Block) -> tuple[Block, np.ndarray]:
            keys = {name: codes for name, codes in block.keys.items() if name in self.wanted_keys}
            bucket = self.buckets.of_level.take(keys[self.key])
            ordered = replace(block.convert(on_host), keys=keys).take(bucket.argsort(kind="stable"))
            sizes = np.bincount(bucket, minlength=self.buckets.each_rank * self.comm.size)
            return replace(ordered, origin=Origin()), np.append(0, np.cumsum(sizes))

        return self.parallel(in_order, list(itertools.islice(stretches, self.threads)))

    def _exchanged(self, ordered: list[tuple[Block, np.ndarray]]) -> list[_Run]:
        parcels: dict[int, list[_Run]] = {}
        for (block, bounds), rank in itertools.product(ordered, range(self.comm.size)):
            own = bounds[rank * self.buckets.each_rank :][: self.buckets.each_rank + 1]
            if own[-1] > own[0]:
                share = block.take(slice(own[0], own[-1]))
                # A view would keep the other ranks' rows in memory too.
                parcels.setdefault(rank, []).append(
                    _Run(share if self.comm.size == 1 else stack([share]), own - own[0])
                )
        received = [run for runs in self.comm.exchange(parcels, "the levels' rows").values() for run in runs]
        kept = self.comm.together(lambda: self.store.keep(run.part for run in received), "the rows to be kept")
        return [run._replace(part=part) for run, part in zip(received, kept, strict=True)]

    def pieces(self, runs: list[_Run]) -> Iterator[Block]:
        def gathered(bucket: int) -> list[Block]:
            rows = [(run.part, slice(*run.bounds[bucket : bucket + 2])) for run in runs]
            shares = [_rows_of(part, own) for part, own in rows if own.stop > own.start]
            return self._sorted_pieces(stack(shares)) if shares else []

        for first in range(0, self.buckets.each_rank, self.threads):
            for blocks in self.parallel(gathered, range(first, min(first + self.threads, self.buckets.each_rank))):
                yield from blocks

    def _sorted_pieces(self, bucket: Block) -> list[Block]:
        order = order_by(bucket.keys[self.key])
        bounds, count = run_bounds(bucket.keys[self.key][order]), max(1, round(bucket.rows / self.piece_rows))
        edges = np.unique(bounds[np.searchsorted(bounds, np.arange(count + 1) * bucket.rows // count)])
        return [replace(bucket.take(order[start:stop]), origin=Origin()) for start, stop in itertools.pairwise(edges)]


def _rows_of(part: Part, rows: slice) -> Block:
    """Rows on disk are copied, as a view would keep a file open for each of thousands of runs."""
    share = part.load().take(rows)
    return share if isinstance(part, Block) else stack([share])


def sorted_panel(data: LocalRows, comm: Comm, rules: list[Rule], parallel: Parallel, threads: int) -> LocalRows:
    """It empties `data.parts`, to make room."""

    def check() -> None:
        """Before any row moves, while a message can still say where it came from."""
        enforce_finite(data)
        enforce(data, rules)

    comm.together(check, "the rows to be checked")
    sorter, store = _Sorter(data, comm, parallel, threads), data.store
    assert isinstance(data.parts, list)
    runs = sorter.runs(store.drain(data.parts))
    parts = comm.together(lambda: store.keep(sorter.pieces(runs)), "the rows to be sorted")
    store.release(run.part for run in runs)
    return replace(data, parts=parts)
