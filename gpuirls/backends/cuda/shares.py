"""Dealing a rank's rows to its GPUs, and joining one GPU's into few blocks, so that a sweep takes few launches."""

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpuirls.arrays import Array, is_on_gpu
from gpuirls.columns import Columns
from gpuirls.design.block import ARRAYS, Block, Part, stacked_keys
from gpuirls.design.sparse import ColumnIndex, Sparse
from gpuirls.sources.origin import joined_origin

_ROW_SCRATCH = 3 * 8  # bytes: a row's score, its curvature, and its value for a median
_SEGMENTS = 4096  # of the sparse entries, beyond one for each column
_LEAST_SEGMENT = 256  # entries
_SEGMENT_BYTES = 8 + 4  # its bound and its column
_MOST_JOINED_ROWS = 2**30  # the column index numbers rows in 32 bits
_MOST_JOINED_ENTRIES = 2**27  # and is built in the host's memory


def _some_rows(part: Part, rows: slice) -> Block:
    block: Block = part.load()
    return block if rows.stop - rows.start == part.rows else block.take(rows)


@dataclass(frozen=True)
class Share:
    """Some rows of a part."""

    part: Part
    rows: slice
    nbytes: int  # on the device, with their scratch and their sparse entries' second index
    entries: int  # sparse ones
    kind: Hashable  # shares of one kind can be joined. None: some array is on a GPU already, or it `stays_apart`.
    # Whole clusters from disk. The host indexes a block's clusters all at once, and has room only for a piece of them.
    stays_apart: bool

    @classmethod
    def of(cls, part: Part, rows: slice) -> "Share":
        block = _some_rows(part, rows)
        nbytes = sum(array.nbytes for array in block.arrays() if not is_on_gpu(array)) + _ROW_SCRATCH * block.rows
        sparse, vectors = block.sparse, tuple(getattr(block, name) is None for name in ARRAYS)
        form = (
            block.x.dtype,
            isinstance(block.x, Columns),
            vectors,
            sparse and (sparse.slots, sparse.values is None, sparse.indptr is None),
        )
        stays_apart = block.clustered and not isinstance(part, Block)
        kind = None if stays_apart or any(map(is_on_gpu, block.arrays())) else form
        if sparse is None:
            return cls(part, rows, nbytes, 0, kind, stays_apart)
        return cls(part, rows, nbytes + _index_bytes(sparse), sparse.indices.size, kind, stays_apart)

    @property
    def in_place(self) -> bool:
        return isinstance(self.part, Block) and is_on_gpu(self.part.x)

    def load(self) -> Block:
        return _some_rows(self.part, self.rows)

    def divided(self, largest: int) -> list["Share"]:
        if self.nbytes <= largest:
            return [self]
        start, cuts = self.rows.start, self.load().cuts(-(-self.nbytes // largest))
        return [Share.of(self.part, slice(start + cut.start, start + cut.stop)) for cut in cuts]


def deal(parts: Sequence[Part], gpus: int) -> list[list[Share]]:
    """Each GPU gets one run of the rows, so a part is cut only where a run ends."""
    total, first = sum(part.rows for part in parts), 0
    dealt: list[list[Share]] = [[] for _ in range(gpus)]
    for part in parts:
        edges = [min(max(total * gpu // gpus - first, 0), part.rows) for gpu in range(gpus + 1)]
        if any(0 < edge < part.rows for edge in edges):
            edges = part.load().outside_clusters(edges)
        for shares, (start, stop) in zip(dealt, itertools.pairwise(edges), strict=True):
            if stop > start:
                shares.append(Share.of(part, slice(start, stop)))
        first += part.rows
    return dealt


def joinable_runs(shares: Sequence[Share], most_bytes: int) -> Iterator[list[Share]]:
    run: list[Share] = []
    nbytes = rows = entries = 0
    for share in shares:
        own_rows = share.rows.stop - share.rows.start
        fits = nbytes + share.nbytes <= most_bytes and rows + own_rows <= _MOST_JOINED_ROWS
        same_kind = bool(run) and share.kind is not None and share.kind == run[0].kind
        if run and not (fits and same_kind and entries + share.entries <= _MOST_JOINED_ENTRIES):
            yield run
            run, nbytes, rows, entries = [], 0, 0, 0
        run.append(share)
        nbytes, rows, entries = nbytes + share.nbytes, rows + own_rows, entries + share.entries
    if run:
        yield run


def joined(blocks: Sequence[Block], send: Callable[[list[Array]], Array], sparse: Sparse | None) -> Block:
    """The blocks as one, on the device. `send` joins some arrays there, and `sparse` is there already."""
    first = blocks[0]
    sent = {
        name: send([getattr(block, name) for block in blocks]) for name in ARRAYS if getattr(first, name) is not None
    }
    if len(blocks) > 1:
        origin = joined_origin([(block.origin, block.rows) for block in blocks])
        first = replace(first, keys=stacked_keys(blocks), trials=None, origin=origin)
    return replace(first, **sent, sparse=sparse, notes={})


def sent_sparse(sparse: Sparse | None, send: Callable[[list[Array]], Array]) -> Sparse | None:
    return sparse and sparse.convert(lambda array: send([array]))


def _index_bytes(sparse: Sparse) -> int:
    """At most."""
    segments = min(_SEGMENTS, sparse.indices.size // _LEAST_SEGMENT) + sparse.columns + 1
    entries = sparse.indices.nbytes + (0 if sparse.values is None else sparse.values.nbytes)
    return entries + _SEGMENT_BYTES * segments + np.dtype(np.int64).itemsize * (sparse.columns + 1)


def indexed(blocks: Sequence[Block]) -> Sparse | None:
    """The blocks' sparse columns as one, with their entries in column order too, cut into segments."""
    pieces = [block.sparse for block in blocks if block.sparse]
    if not pieces:
        return None
    sparse = Sparse.stack(pieces)
    matrix = sparse.to_scipy().tocsc()
    starts = matrix.indptr[: sparse.columns + 1].astype(np.int64)  # the empty slots' column is left out
    values = None if sparse.values is None else matrix.data[: starts[-1]]
    rows = matrix.indices[: starts[-1]].astype(np.int32, copy=False)
    return replace(sparse, by_column=column_index(starts, rows, values))


def column_index(starts: np.ndarray, rows: Array, values: Array | None) -> ColumnIndex:
    """From where each column's entries start, and the last one's end."""
    length = max(_LEAST_SEGMENT, -(-int(starts[-1]) // _SEGMENTS))
    counts = -(-np.diff(starts) // length)
    first_segment, column = np.append(0, np.cumsum(counts)), np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    bounds = np.append(starts[column] + (np.arange(len(column)) - first_segment[column]) * length, starts[-1])
    return ColumnIndex(first_segment, bounds, column, rows, values)
