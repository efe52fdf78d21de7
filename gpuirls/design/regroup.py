"""Bringing each cluster's rows together, with whole clusters balanced over the ranks (Chen, section 4.2)."""

import heapq
from dataclasses import replace

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.design.block import Block, stack
from gpuirls.design.checks import WHOLE_REPEATS, Rule, enforce, enforce_finite
from gpuirls.design.key_terms import FIRST_KEY, KeyTerm
from gpuirls.design.local_rows import LocalRows
from gpuirls.ranks import Comm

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


def _with_repeats_written_out(block: Block) -> Block:
    """A row of weight zero is repeated no times."""
    if block.weights is None and block.freq is None:
        return block
    repeats = block.observed() * (1 if block.freq is None else block.freq.astype(np.int64))
    if (repeats == 1).all():
        return block
    return replace(block.take(np.repeat(np.arange(block.rows), repeats)), freq=None)


def _exchange_clusters(block: Block | None, clusters: int, comm: Comm) -> Block | None:
    """Sends each row to the rank that is dealt its cluster, and returns the rows that come to this one."""
    codes = np.zeros(0, np.int32) if block is None or block.groups is None else block.groups
    sizes = comm.share(lambda: np.bincount(codes, minlength=clusters), "the clusters' sizes")
    owners = deal(sizes, comm.size)[codes]
    parcels = {}
    if block is not None:
        for rank in np.unique(owners).tolist():
            # Stacking leaves plain arrays, with no tie to this rank's files.
            parcels[rank] = stack([block.take(np.flatnonzero(owners == rank))])
    received = list(comm.exchange(parcels, "the clusters' rows").values())
    return stack(received) if received else None


def _sorted_by_cluster(block: Block) -> Block:
    assert block.groups is not None
    order = np.lexsort([block.groups] if block.extra is None else [block.extra, block.groups])  # the last key leads
    already_sorted = (np.diff(order) == 1).all()
    return block if already_sorted else block.take(order)


def by_cluster(data: LocalRows, comm: Comm) -> LocalRows:
    """Rows sorted by cluster and then by time (`extra`), with repeats written out and rows of weight zero left out."""

    def checked_rows() -> Block | None:
        # Before any row moves, while a message can still say where it came from.
        enforce_finite(data)
        enforce(data, [WHOLE_REPEATS, _FINITE_TIMES])
        block = in_one_block(data)
        return None if block is None else _with_repeats_written_out(block)

    block = comm.together(checked_rows, "the rows to be checked")
    if comm.size > 1:
        assert data.groups is not None
        block = _exchange_clusters(block, len(data.groups), comm)
    parts = [replace(_sorted_by_cluster(block), freq=None, clustered=True)] if block and block.rows else []
    return replace(data, parts=parts, clusters=(KeyTerm(FIRST_KEY, (FIRST_KEY,)),))
