"""Bringing each cluster's rows together, with whole clusters balanced over the ranks (Chen, section 4.2)."""

import heapq
from dataclasses import replace

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.design.block import Block, stack
from gpuirls.design.checks import WHOLE_REPEATS, Rule, enforce, enforce_finite
from gpuirls.design.local_rows import LocalRows
from gpuirls.ranks import Comm


def deal(sizes: np.ndarray, ranks: int) -> np.ndarray:
    """Each cluster's rank. The largest go first, each to the emptiest rank; the many small ones then fill the gaps."""
    order, owners = np.argsort(-sizes, kind="stable"), np.zeros(len(sizes), np.int64)
    large, small = order[: 256 * ranks], order[256 * ranks :]
    loads = [(0, rank) for rank in range(ranks)]
    for cluster in large.tolist():
        load, owners[cluster] = loads[0]
        heapq.heapreplace(loads, (load + int(sizes[cluster]), loads[0][1]))
    room = np.maximum(sizes.sum() / ranks - np.array([load for load, _ in sorted(loads, key=lambda item: item[1])]), 0)
    owners[small] = np.minimum(np.searchsorted(np.cumsum(room), np.cumsum(sizes[small]) - sizes[small] / 2), ranks - 1)
    return owners


def in_one_block(data: LocalRows) -> Block | None:
    blocks = [part.load().convert(on_host) for part in data.parts]
    return None if not blocks else blocks[0] if len(blocks) == 1 else stack(blocks)


def by_cluster(data: LocalRows, comm: Comm) -> LocalRows:
    """Rows sorted by cluster and then by `extra`, with repeats written out and rows of weight zero left out."""

    def own() -> Block | None:
        enforce_finite(data)
        enforce(data, [WHOLE_REPEATS, Rule("extra", lambda block: np.isfinite(block.extra), "it must be finite")])
        if (block := in_one_block(data)) is None or (block.weights is None and block.freq is None):
            return block
        repeats = block.observed() * (1 if block.freq is None else block.freq.astype(np.int64))
        return (
            block if (repeats == 1).all() else replace(block.take(np.repeat(np.arange(block.rows), repeats)), freq=None)
        )

    block = comm.together(own, "the rows to be checked")
    if comm.size > 1:
        codes = np.zeros(0, np.int32) if block is None else block.groups
        sizes = comm.share(lambda: np.bincount(codes, minlength=len(data.groups)), "the clusters' sizes")  # type: ignore[arg-type]
        owners = deal(sizes, comm.size)[codes]
        parcels = {int(rank): block.take(np.flatnonzero(owners == rank)) for rank in np.unique(owners) if block}
        for rank, parcel in parcels.items():
            parcels[rank] = stack([parcel])  # plain arrays, with no tie to this rank's files
        received = list(comm.exchange(parcels, "the clusters' rows").values())
        block = stack(received) if received else None
    if block is None or not block.rows:
        return replace(data, parts=[])
    assert block.groups is not None
    order = np.lexsort([block.groups] if block.extra is None else [block.extra, block.groups])
    block = block if (np.diff(order) == 1).all() else block.take(order)
    return replace(data, parts=[replace(block, freq=None, clustered=True)])
