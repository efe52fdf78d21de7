"""A `Dataset`'s columns on one GPU. Each is sent once, and a fit's X and sparse index are put together there."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from gpuirls.arrays import Array
from gpuirls.backends.cuda.runtime import Gpu
from gpuirls.backends.cuda.shares import column_index, indexed
from gpuirls.columns import Columns
from gpuirls.design.block import Block, order_by
from gpuirls.design.dataset.cache import CacheKey, DatasetCache
from gpuirls.design.sparse import EMPTY_CELL, ColumnIndex, Slot, Sparse

Upload = Callable[[list[np.ndarray]], Array]  # joins host arrays on the device, ready for its stream


class _Entry(NamedTuple):
    value: Any
    nbytes: int
    owners: frozenset[int]  # of the host's arrays that it was made from


class _SlotIndex(NamedTuple):
    rows: Array  # that have an entry, in the order of its column
    counts: np.ndarray  # of each column's entries


def _runs(keys: list[CacheKey]) -> tuple[CacheKey, ...]:
    """Views that follow on become one, so that it does not matter where a fit has cut the rows."""
    runs = keys[:1]
    for key in keys[1:]:
        last = runs[-1]
        is_alike = (last.owner, last.strides, last.shape[1:]) == (key.owner, key.strides, key.shape[1:])
        if is_alike and last.address + last.shape[0] * last.strides[0] == key.address:
            runs[-1] = last._replace(shape=(last.shape[0] + key.shape[0], *key.shape[1:]))
        else:
            runs.append(key)
    return tuple(runs)


def _host_arrays(block: Block) -> Iterator[Array]:
    yield from block.pieces_of_arrays()
    for slot in block.sparse.sources if block.sparse else ():
        yield from (slot.cells, slot.values)


class DeviceCache:
    """Its methods expect the GPU to be current."""

    def __init__(self, gpu: Gpu, dataset_cache: DatasetCache, upload: Upload) -> None:
        self._gpu, self._dataset_cache, self._upload = gpu, dataset_cache, upload
        self._entries: dict[Hashable, _Entry] = dataset_cache.on_gpus.setdefault(gpu.index, {})

    def _owners(self, blocks: Sequence[Block]) -> set[int]:
        keys = (self._dataset_cache.key_of(array) for block in blocks for array in _host_arrays(block))
        return {key.owner for key in keys if isinstance(key, CacheKey)}

    def bytes_for(self, blocks: Sequence[Block]) -> int:
        """That are here already."""
        owners = self._owners(blocks)
        return sum(entry.nbytes for entry in self._entries.values() if entry.owners <= owners)

    def evict(self, spared: Sequence[Block] = ()) -> None:
        owners = self._owners(spared)
        for key in [key for key, entry in self._entries.items() if not entry.owners <= owners]:
            del self._entries[key]

    def _once(self, what: str, arrays: Sequence[np.ndarray], make: Callable[[], tuple[Any, int]]) -> Any:
        """`make` also gives its result's size. That is kept only if the `arrays` are the Dataset's own."""
        keys = cast(list[CacheKey], [self._dataset_cache.key_of(array) for array in arrays])
        if not all(keys):
            return make()[0]
        if (key := (what, _runs(keys))) not in self._entries:
            self._entries[key] = _Entry(*make(), frozenset(key.owner for key in keys))
        return self._entries[key].value

    def joined(self, arrays: list[Array]) -> Array:
        if not isinstance(arrays[0], Columns):
            return self._once("values", arrays, lambda: (sent := self._upload(arrays), sent.nbytes))
        rows, width = sum(map(len, arrays)), arrays[0].shape[1]
        transposed = self._gpu.xp.empty((width, rows), arrays[0].dtype)
        for j in range(width):
            transposed[j] = self.joined([each.columns[j] for each in arrays])
        return transposed.T

    def _column(self, pieces: list[np.ndarray]) -> Array:
        """A file's integers may be floats in another."""
        if len({piece.dtype for piece in pieces}) == 1:
            return self.joined(pieces)
        return self._gpu.xp.concatenate([self.joined([piece]).astype(float) for piece in pieces])

    def sparse(self, blocks: Sequence[Block]) -> Sparse | None:
        """As `indexed` gives it, on the device."""
        pieces = [block.sparse for block in blocks if block.sparse]
        if not pieces:
            return None
        if all(piece.sources for piece in pieces):
            return self._from_slots(pieces[0], list(zip(*(piece.sources for piece in pieces), strict=True)))

        def send() -> tuple[Sparse, int]:
            sent = cast(Sparse, indexed(blocks)).convert(lambda array: self._upload([array]))
            return sent, sum(array.nbytes for array in sent.arrays() if array is not None)

        return self._once("sparse", [piece.indices for piece in pieces], send)

    def _slot_index(self, pieces: Sequence[Slot]) -> _SlotIndex:
        def send() -> tuple[_SlotIndex, int]:
            cells = np.concatenate([piece.cells for piece in pieces])
            rows = np.flatnonzero(cells != EMPTY_CELL).astype(np.int32)
            counts = np.bincount(cells[rows], minlength=pieces[0].width)
            return _SlotIndex(self._upload([rows[order_by(cells[rows])]]), counts), rows.nbytes

        return self._once("index", [piece.cells for piece in pieces], send)

    def _from_slots(self, form: Sparse, slots: list[tuple[Slot, ...]]) -> Sparse:
        """Each slot has columns of its own, so its entries in column order follow those of the slot before."""
        xp, rows = self._gpu.xp, sum(len(piece.cells) for piece in slots[0])
        indices, first = xp.empty((rows, len(slots)), np.int32), 0
        values = None if form.values is None else xp.ones(indices.shape)
        by_slot = [self._slot_index(pieces) for pieces in slots]
        for at, pieces in enumerate(slots):
            indices[:, at] = xp.minimum(self.joined([piece.cells for piece in pieces]) + first, form.columns)
            if values is not None and pieces[0].values is not None:
                values[:, at] = self._column([cast(np.ndarray, piece.values) for piece in pieces])
            first += pieces[0].width

        by_column = None
        if values is not None:
            by_column = xp.concatenate([values[:, at][own.rows] for at, own in enumerate(by_slot)])
        starts = np.append(0, np.cumsum(np.concatenate([own.counts for own in by_slot])))
        index = column_index(starts, xp.concatenate([own.rows for own in by_slot]), by_column)
        index = ColumnIndex._make(None if array is None else self._gpu.put(array) for array in index)
        flat_values = None if values is None else values.ravel()
        return replace(form, indices=indices.ravel(), values=flat_values, by_column=index, sources=())
