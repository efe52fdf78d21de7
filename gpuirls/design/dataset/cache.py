"""A `Dataset`'s cache, which keeps columns in memory while there is room, and in a scratch file after that.

A kept array never changes or moves, so its address names its values. Work on it is filed under that, here and on GPUs.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuirls.design.store import Store
from gpuirls.sources.column_cache import Column, ColumnCache, Keep

T = TypeVar("T")

_PAGE, _STAGGER = 4096, 13 * 64  # bytes. An odd number of cache lines reaches every set in turn.


class CacheKey(NamedTuple):
    owner: int  # the id of the array that it is a view of
    address: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype


def _owner(array: np.ndarray) -> np.ndarray:
    return array.base if isinstance(array.base, np.ndarray) else array


class DatasetCache(ColumnCache):
    def __init__(self, store: Store) -> None:
        self._store = store
        self._kept: dict[int, Column] = {}  # by id
        self._results: dict[Hashable, Any] = {}
        self.memory_bytes = self.disk_bytes = 0
        self.on_gpus: dict[int, dict[Hashable, Any]] = {}  # by the GPU's index. The CUDA backend looks after these.

    def clear(self) -> None:
        for on_gpu in self.on_gpus.values():
            on_gpu.clear()
        self._kept, self._results = {}, {}
        self._store, self.memory_bytes, self.disk_bytes = Store(self._store.capacity), 0, 0

    def key_of(self, column: Column) -> Hashable | None:
        array = getattr(column, "codes", column)
        if not isinstance(array, np.ndarray):
            return id(column) if id(column) in self._kept else None
        owner = id(_owner(array))
        return (
            CacheKey(owner, array.ctypes.data, array.shape, array.strides, array.dtype) if owner in self._kept else None
        )

    def once(self, what: Hashable, inputs: Sequence[Column], make: Callable[[Keep], T]) -> T:
        keys = tuple(map(self.key_of, inputs))
        if not keys or None in keys:
            return super().once(what, inputs, make)
        if (what, keys) not in self._results:
            self._results[what, keys] = make(self.keep)
        return self._results[what, keys]

    def adopt(self, array: np.ndarray) -> None:
        """Takes an array as it is. Nothing may change it while this cache is in use."""
        self._kept[id(_owner(array))] = _owner(array)

    def keep(self, column: Column) -> Column:
        """A copy, unless it is kept already."""
        if column is None or self.key_of(column):
            return column
        if isinstance(column, np.ndarray):
            return self._copy(column)
        if hasattr(column, "codes"):
            return column.from_codes(self._copy(column.codes), dtype=column.dtype, validate=False)
        values = column.to_numpy(column.dtype.numpy_dtype, na_value=0)
        masked = type(column)(self._copy(values), self._copy(column.isna()))
        self._kept[id(masked)] = masked
        return masked

    def _staggered(self, like: np.ndarray) -> np.ndarray:
        """Large arrays all start at one place in a page, and a sweep of many would crowd a few of the cache's sets."""
        memory = np.empty(like.nbytes + _PAGE, np.uint8)
        start = (len(self._kept) * _STAGGER - memory.ctypes.data) % _PAGE
        return memory[start : start + like.nbytes].view(like.dtype).reshape(like.shape)

    def _copy(self, array: np.ndarray) -> np.ndarray:
        if array.ndim == 2 and array.strides[0] < array.strides[1]:
            return self._copy(array.T).T
        place = self._store.place_for(array)
        if place is None:
            place, self.memory_bytes = self._staggered(array), self.memory_bytes + array.nbytes
        else:
            self.disk_bytes += array.nbytes
        place[...] = array
        place.flags.writeable = False
        self.adopt(place)
        return place
