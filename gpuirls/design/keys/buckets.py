"""Bringing together the rows that share a key, over ranks and in bounded memory.

It is a merge sort by distribution, which reads and writes only long stretches, and so also suits data on disk. The
key's levels are cut into buckets of about equal rows. Each stretch of rows becomes a run that is ordered by bucket, and
goes to the ranks that own its buckets. Each bucket is then gathered from the runs, for the caller to sort.
"""

import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.design.block import Block, Part, stack
from gpuirls.design.local_rows import LocalRows
from gpuirls.design.store import Stage, Store
from gpuirls.ranks import Comm
from gpuirls.sources.origin import Origin

_RUN_BYTES = 2**25
_SHARE_OF_ROOM = 1 / 8  # that a run or a bucket may take

# It maps work over items, on some threads.
Parallel: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]


def one_by_one(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return list(map(work, items))


def most_bytes(store: Store) -> int:
    """Of a run, or of a bucket."""
    return int(min(_RUN_BYTES, _SHARE_OF_ROOM * store.capacity))


def stretches(blocks: Iterable[Block], store: Store) -> Iterator[Block]:
    """The same rows, in views that are small enough to copy. One block may be all of the caller's arrays."""
    return (block.take(rows) for block in blocks for rows in block.cuts(1 + block.nbytes // most_bytes(store)))


class LevelSizes(NamedTuple):
    rows: np.ndarray  # of each level, over all ranks
    affordable: int  # the rows of a bucket that every rank has the memory for

    @classmethod
    def of(cls, data: LocalRows, key: str, comm: Comm) -> "LevelSizes":
        def own() -> tuple[np.ndarray, int]:
            counts = np.zeros(len(data.keys[key]), np.int64)
            for block in data.blocks():
                np.add.at(counts, block.keys[key], 1)
            return counts, sum(part.nbytes for part in data.parts)

        by_level, nbytes = comm.share(own, "the levels' sizes")
        rows = int(by_level.sum())
        return cls(by_level, comm.share(lambda: 1 + rows * most_bytes(data.store) // nbytes, "the ranks' memory", min))


class Buckets(NamedTuple):
    of_level: np.ndarray
    each_rank: int  # has so many, in order

    @classmethod
    def in_order(cls, sizes: np.ndarray, rows_in_one: int, ranks: int) -> "Buckets":
        """From the rows of each level. Each rank owns a range of the levels."""
        ends = np.cumsum(sizes)
        each_rank = math.ceil(ends[-1] / ranks / rows_in_one)
        of_level = (ends - sizes) / ends[-1] * (each_rank * ranks)
        return cls(of_level.astype(np.min_scalar_type(each_rank * ranks)), each_rank)

    @classmethod
    def of_owners(cls, sizes: np.ndarray, rows_in_one: int, ranks: int, owners: np.ndarray) -> "Buckets":
        """For levels that have been dealt to the ranks."""
        rows_before = np.empty_like(sizes)  # on the level's own rank
        for rank in range(ranks):
            own = np.flatnonzero(owners == rank)
            rows_before[own] = np.cumsum(sizes[own]) - sizes[own]
        each_rank = int(rows_before.max()) // rows_in_one + 1
        of_level = owners * each_rank + rows_before // rows_in_one
        return cls(of_level.astype(np.min_scalar_type(each_rank * ranks)), each_rank)


class Run(NamedTuple):
    part: Part
    bounds: np.ndarray  # where each of its owner's buckets starts


_Parcels: TypeAlias = dict[int, list[Run]]  # by the rank that they go to, or that they came from


@dataclass(frozen=True)
class Distribution:
    """Sends each row to the rank that owns its bucket."""

    key: str
    buckets: Buckets
    wanted_keys: Collection[str]  # any others are left behind
    store: Store
    comm: Comm
    parallel: Parallel = one_by_one
    threads: int = 1

    def runs(self, parts: list[Part]) -> list[Run]:
        """This rank's, in the order of the rows over all ranks. It empties `parts`, to make room.

        Every rank takes part in every round, whether or not it has rows left.
        """
        waiting = stretches(self.store.drain(parts), self.store)
        by_sender: _Parcels = {sender: [] for sender in range(self.comm.size)}
        stage = Stage(self.store)
        while True:
            parcels = self.comm.together(lambda: self._next_parcels(waiting), "the rows to be ordered")
            if not (turns := self._in_turns(parcels)):
                return [run for runs in by_sender.values() for run in runs]
            for turn in turns:
                received = self.comm.exchange(turn, "the levels' rows")
                self.comm.together(functools.partial(_keep, stage, received, by_sender), "the rows to be kept")

    def _next_parcels(self, waiting: Iterator[Block]) -> _Parcels:
        """From a stretch for each thread."""
        ordered = self.parallel(self._in_order, list(itertools.islice(waiting, self.threads)))
        parcels: _Parcels = {}
        for (block, bounds), rank in itertools.product(ordered, range(self.comm.size)):
            own = bounds[rank * self.buckets.each_rank :][: self.buckets.each_rank + 1]
            if own[-1] > own[0]:
                share = block.take(slice(own[0], own[-1]))
                # A view would keep the other ranks' rows in memory too.
                parcels.setdefault(rank, []).append(Run(share if self.comm.size == 1 else stack([share]), own - own[0]))
        return parcels

    def _in_order(self, block: Block) -> tuple[Block, np.ndarray]:
        """The rows by bucket, and where each bucket starts."""
        keys = {name: codes for name, codes in block.keys.items() if name in self.wanted_keys}
        bucket = self.buckets.of_level.take(keys[self.key])
        ordered = replace(block.convert(on_host), keys=keys).take(bucket.argsort(kind="stable"))
        sizes = np.bincount(bucket, minlength=self.buckets.each_rank * self.comm.size)
        return replace(ordered, origin=Origin()), np.append(0, np.cumsum(sizes))

    def _in_turns(self, parcels: _Parcels) -> list[_Parcels]:
        """What this rank sends in each exchange of a round. There are none once no rank has rows left.

        In sorted files, all ranks may come to the same rank's rows at once. They then take turns, so that it receives
        no more at a time than a round's worth and one parcel.
        """
        own = [sum(run.part.nbytes for run in parcels.get(rank, ())) for rank in range(self.comm.size)]
        offers = self.comm.gather((own, self.threads * most_bytes(self.store)), "the rows to be ordered")
        nbytes = np.array([sent for sent, _ in offers])  # senders by receivers
        room = np.array([room for _, room in offers])
        turn_of = (nbytes.cumsum(axis=0) - nbytes) // room
        return [
            {rank: runs for rank, runs in parcels.items() if turn_of[self.comm.rank, rank] == turn}
            for turn in np.unique(turn_of[nbytes > 0])
        ]


def _keep(stage: Stage, received: _Parcels, by_sender: _Parcels) -> None:
    for sender, runs in received.items():
        by_sender[sender] += [run._replace(part=stage.keep(run.part)) for run in runs]


def gathered(runs: Sequence[Run], bucket: int) -> Block | None:
    """The rows of one of this rank's buckets, in the order of the runs. None if it has none."""
    rows = [(run.part, slice(*run.bounds[bucket : bucket + 2])) for run in runs]
    shares = [_rows_of(part, own) for part, own in rows if own.stop > own.start]
    return stack(shares) if shares else None


def _rows_of(part: Part, rows: slice) -> Block:
    """Rows on disk are copied, as a view would keep a file open for each of thousands of runs."""
    share = part.load().take(rows)
    return share if isinstance(part, Block) else stack([share])
