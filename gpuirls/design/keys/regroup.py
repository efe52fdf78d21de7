"""Bringing each cluster's rows together, with whole clusters balanced over the ranks (Chen, section 4.2).

They end as pieces of whole clusters, in memory while there is room and in a scratch file after that. A piece is of
bounded size, but for its last cluster.
"""

import heapq
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.design.block import Block, Part, order_by, run_bounds, stack
from gpuirls.design.checks import WHOLE_REPEATS, Rule, enforce, enforce_finite
from gpuirls.design.key_terms import FIRST_KEY, KeyTerm
from gpuirls.design.keys.buckets import Buckets, Distribution, LevelSizes, gathered, most_bytes, stretches
from gpuirls.design.local_rows import LocalRows
from gpuirls.design.store import Stage, Store
from gpuirls.ranks import Comm
from gpuirls.sources.origin import Origin

# From the rows of each cluster, the bytes of the notes that a model keeps on it, if its piece stays in memory.
NotesBytes: TypeAlias = Callable[[np.ndarray], np.ndarray]

# So many clusters for each rank are placed one by one, in Python. Any other holds under 1/256 of a rank's share.
_LARGE_CLUSTERS_PER_RANK = 256

_FINITE_TIMES = Rule("extra", lambda block: np.isfinite(block.extra), "it must be finite")


def deal(sizes: np.ndarray, ranks: int) -> np.ndarray:
    """Each cluster's rank. The largest go first, each to the emptiest rank; the many small ones then fill the gaps."""
    largest_first = np.argsort(-sizes, kind="stable")
    large, small = np.split(largest_first, [_LARGE_CLUSTERS_PER_RANK * ranks])
    owners = np.zeros(len(sizes), np.int64)

    emptiest_first = [(0, rank) for rank in range(ranks)]  # a heap of (rows, rank)
    for cluster in large.tolist():
        rows, rank = emptiest_first[0]
        owners[cluster] = rank
        heapq.heapreplace(emptiest_first, (rows + int(sizes[cluster]), rank))

    # Lay the ranks' spare room end to end, and the small clusters along it. Each goes where its middle falls.
    taken = np.bincount(owners[large], sizes[large], minlength=ranks)
    room = np.maximum(sizes.sum() / ranks - taken, 0)
    middles = np.cumsum(sizes[small]) - sizes[small] / 2
    owners[small] = np.minimum(np.searchsorted(np.cumsum(room), middles), ranks - 1)
    return owners


def in_one_block(data: LocalRows) -> Block | None:
    """All of this rank's rows, on the host; None if it has none."""
    blocks = [block.convert(on_host) for block in data.blocks()]
    if not blocks:
        return None
    return blocks[0] if len(blocks) == 1 else stack(blocks)


def _repeats(block: Block) -> np.ndarray:
    """How often each row is written out. One of weight zero is repeated no times."""
    return block.observed() * (1 if block.freq is None else on_host(block.freq).astype(np.int64))


def _written_sizes(data: LocalRows, comm: Comm) -> np.ndarray:
    """The rows of each cluster over all ranks, once its repeats are written out."""

    def own() -> np.ndarray:
        sizes = np.zeros(len(data.keys[FIRST_KEY]), np.int64)
        for stretch in stretches(data.blocks(), data.store):
            np.add.at(sizes, stretch.keys[FIRST_KEY], _repeats(stretch))
        return sizes

    return comm.share(own, "the clusters' sizes")


def _as_clusters(block: Block) -> Block:
    """For rows whose frequencies have been dealt with."""
    return replace(block, freq=None, clustered=True)


class _Cut(NamedTuple):
    rows: slice
    notes_bytes: int


def _cuts(
    bounds: np.ndarray, sizes: np.ndarray, row_bytes: float, notes_bytes: NotesBytes, store: Store
) -> Iterator[_Cut]:
    """Ranges of whole clusters, for some that lie between these `bounds` and will be written out to these `sizes`."""
    notes = notes_bytes(sizes.astype(float))
    nbytes = sizes * row_bytes + notes
    piece_of_cluster = (np.cumsum(nbytes) - nbytes) // most_bytes(store)
    for first, stop in itertools.pairwise(run_bounds(piece_of_cluster)):
        yield _Cut(slice(int(bounds[first]), int(bounds[stop])), int(notes[first:stop].sum()))


def _order_of(codes: np.ndarray, times: np.ndarray | None) -> np.ndarray:
    """By cluster and then by time. `lexsort` is slower, as it keeps the order of equal times."""
    if times is None:
        return order_by(codes)
    by_time = times.argsort()
    return by_time[order_by(codes[by_time])]


def _sorted_pieces(bucket: Block, notes_bytes: NotesBytes, store: Store) -> Iterator[tuple[Block, int]]:
    """Each with the bytes of its notes. Repeats are written out only now, a piece at a time."""
    codes, repeats = bucket.keys[FIRST_KEY], _repeats(bucket)
    order = _order_of(codes, bucket.extra)
    bounds, repeats, bucket = run_bounds(codes[order]), repeats[order], _as_clusters(bucket)
    sizes = np.add.reduceat(repeats, bounds[:-1])
    for rows, notes in _cuts(bounds, sizes, bucket.nbytes / bucket.rows, notes_bytes, store):
        if len(written := np.repeat(order[rows], repeats[rows])):
            yield replace(bucket.take(written), origin=Origin()), notes


def _moved_into_pieces(data: LocalRows, sizes: LevelSizes, notes_bytes: NotesBytes, comm: Comm) -> list[Part]:
    owners = deal(_written_sizes(data, comm), comm.size) if comm.size > 1 else np.zeros_like(sizes.rows)
    buckets, store = Buckets.of_owners(sizes.rows, sizes.affordable, comm.size, owners), data.store
    assert isinstance(data.parts, list)
    runs = Distribution(FIRST_KEY, buckets, {FIRST_KEY}, store, comm).runs(data.parts)

    def kept_pieces() -> list[Part]:
        stage, filled = Stage(store), filter(None, (gathered(runs, bucket) for bucket in range(buckets.each_rank)))
        pieces = (piece for bucket in filled for piece in _sorted_pieces(bucket, notes_bytes, store))
        return [stage.keep(piece, beside=notes) for piece, notes in pieces]

    parts = comm.together(kept_pieces, "the rows to be sorted")
    store.release(run.part for run in runs)
    return parts


def _is_in_order(data: LocalRows) -> bool:
    """Whether the rows are sorted by cluster and time already, and each is to be used once."""
    last_code, last_time = -1, 0.0
    for stretch in stretches(data.blocks(), data.store):
        codes = stretch.keys[FIRST_KEY]
        steps = np.diff(codes, prepend=last_code)
        if stretch.extra is not None:
            times = on_host(stretch.extra)
            steps, last_time = np.where(steps, steps, np.diff(times, prepend=last_time)), times[-1]
        if (steps < 0).any() or (_repeats(stretch) != 1).any():
            return False
        last_code = codes[-1]
    return True


@dataclass(frozen=True)
class _WithoutNotes:
    """A `Part` that lies in memory, but forgets its notes between loads, as one on disk does."""

    block: Block

    @property
    def rows(self) -> int:
        return self.block.rows

    @property
    def nbytes(self) -> int:
        return self.block.nbytes

    def load(self) -> Block:
        return replace(self.block, notes={})


def _joined_anew(blocks: Iterator[Block], cuts: list[_Cut]) -> Iterator[Block]:
    """A copy of each cut's rows, from host blocks that end elsewhere."""
    rest = next(blocks)
    for cut in cuts:
        shares, lacking = [], cut.rows.stop - cut.rows.start
        while lacking > rest.rows:
            shares.append(rest)
            lacking, rest = lacking - rest.rows, next(blocks)
        yield stack([*shares, rest.take(slice(lacking))])
        rest = rest.take(slice(lacking, None))


def _cut_into_pieces(data: LocalRows, sizes: np.ndarray, notes_bytes: NotesBytes) -> list[Part]:
    """For rows that are in order. Arrays on the host stay where they lie, and need room only for their notes."""
    store, first, sizes = data.store, data.parts[0], sizes[sizes > 0]
    row_bytes = sum(part.nbytes for part in data.parts) / data.rows
    cuts = list(_cuts(np.append(0, np.cumsum(sizes)), sizes, row_bytes, notes_bytes, store))

    is_whole = len(data.parts) == 1
    if is_whole and isinstance(first, Block) and isinstance(first.x, np.ndarray) and not first.is_partly_on_gpu:
        views = ((_as_clusters(first).take(rows), notes) for rows, notes in cuts)
        return [view if store.claim(notes) else _WithoutNotes(view) for view, notes in views]

    assert isinstance(data.parts, list)
    blocks = (stretch.convert(on_host) for stretch in stretches(store.drain(data.parts), store))
    stage, copies = Stage(store), map(_as_clusters, _joined_anew(blocks, cuts))
    return [stage.keep(copy, beside=cut.notes_bytes) for copy, cut in zip(copies, cuts, strict=True)]


def by_cluster(data: LocalRows, comm: Comm, notes_bytes: NotesBytes) -> LocalRows:
    """Rows sorted by cluster and then by time (`extra`), with repeats written out and rows of weight zero left out.

    Without times, a cluster's rows keep their order, rank after rank. It may empty `data.parts`, to make room.
    """

    def check() -> None:
        """Before any row moves, while a message can still say where it came from."""
        enforce_finite(data)
        enforce(data, [WHOLE_REPEATS, _FINITE_TIMES])

    comm.together(check, "the rows to be checked")
    sizes = LevelSizes.of(data, FIRST_KEY, comm)
    if comm.size == 1 and _is_in_order(data):
        parts = _cut_into_pieces(data, sizes.rows, notes_bytes)
    else:
        parts = _moved_into_pieces(data, sizes, notes_bytes, comm)
    return replace(data, parts=parts, clusters=(KeyTerm(FIRST_KEY, (FIRST_KEY,)),))
