"""Chunks that stay in memory while there is room, and go to a scratch file after that.

A chunk that is spilled is pickled with its arrays out of band. The small pickle stays in memory, and the arrays' bytes
go to the file, from which they are mapped back without a copy.
"""

import contextlib
import mmap
import os
import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from gpuirls import resources
from gpuirls.design.block import Part
from gpuirls.errors import DataError

Loaded: TypeAlias = Any  # whatever was kept: a table's rows are stored at each stage, from raw chunks to blocks

_OUT_OF_BAND_PROTOCOL = 5  # the first of pickle's that can hand over buffers
_ARRAY_ALIGNMENT = 64  # bytes: a cache line, and the widest vector load
_KEPT_IN_MEMORY = 1 / 4  # of the memory limit. A chunk is copied a few times on its way, and Python needs room too.
_TURNOVER = 1 / 2  # of the capacity
_FIRST_ARENA = 2**20  # bytes
_placing = threading.Lock()


class _Scratch:
    """A file with no name, so the system removes it however the process ends."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile(prefix="gpuirls-")  # noqa: SIM115
        weakref.finalize(self, self.file.close)


@dataclass(frozen=True)
class Spilled:
    """A `Part` whose arrays are in a scratch file."""

    rows: int
    nbytes: int
    scratch: _Scratch
    offset: int  # in the file
    pickled: bytes  # all but the arrays' contents
    spans: list[slice]  # each array's bytes, counted from `offset`

    def load(self) -> Loaded:
        """Maps the arrays. They leave this process's memory when the caller lets go of them."""
        length = max((span.stop for span in self.spans), default=0)
        view = memoryview(b"")
        if length:  # to mmap, a length of 0 means the whole file
            view = memoryview(
                mmap.mmap(self.scratch.file.fileno(), length, offset=self.offset, access=mmap.ACCESS_READ)
            )
        return pickle.loads(self.pickled, buffers=[view[span] for span in self.spans])


class Store:
    def __init__(self, room: float) -> None:
        self.capacity = room
        self.room = room  # the bytes that may still be kept in memory
        self._turnover = 0  # the bytes that have passed since freed memory last went back to the system
        self._arena = np.empty(0, np.uint8)  # what is left of the last mapping that `place_for` made
        self._arena_bytes = _FIRST_ARENA

    @classmethod
    def within(cls, memory_limit: int) -> "Store":
        return cls(memory_limit * _KEPT_IN_MEMORY)

    def keep(self, items: Iterable[Part]) -> list[Part]:
        """The items in order, each as it is or as a `Spilled`."""
        return list(map(Stage(self).keep, items))

    def claim(self, nbytes: int) -> bool:
        """Takes so much room, if there is that much."""
        if nbytes > self.room:
            return False
        self.room -= nbytes
        return True

    def count_turnover(self, nbytes: int) -> None:
        """Each part was made from others, which are freed. To hand memory back is slow, so data that is small is spared."""
        self._turnover += nbytes
        if self._turnover > self.capacity * _TURNOVER:
            self._turnover = 0
            resources.return_freed_memory()

    def update(self, parts: Sequence[Part], change: Callable[[Loaded], Part]) -> list[Part]:
        """Each part after a small `change`. One that is in memory stays there, as it may be the caller's own."""
        spilled = iter(self.keep(change(part.load()) for part in parts if isinstance(part, Spilled)))
        return [next(spilled) if isinstance(part, Spilled) else change(part) for part in parts]

    def place_for(self, array: np.ndarray) -> np.ndarray | None:
        """A writable array of this shape in a scratch file, or None if the array itself may stay in memory."""
        with _placing:
            if array.nbytes <= self.room or not array.nbytes:
                self.room -= array.nbytes
                return None
            size = _round_up(array.nbytes, _ARRAY_ALIGNMENT)
            if size > len(self._arena):  # each mapping keeps a file open, so they grow
                self._arena_bytes = max(size, self._arena_bytes * 3 // 2)
                self._arena = _mapped(self._arena_bytes)
            place, self._arena = self._arena[: array.nbytes], self._arena[size:]
        return place.view(array.dtype).reshape(array.shape)

    def drain(self, parts: list[Part]) -> Iterator[Loaded]:
        """Yields each chunk for the last time, and takes back its room."""
        while parts:
            part = parts.pop(0)
            self.release([part])
            yield part.load()

    def release(self, parts: Iterable[Part]) -> None:
        """Takes back their room. The caller's own arrays never had any."""
        self.room = min(self.capacity, self.room + sum(part.nbytes for part in parts if not isinstance(part, Spilled)))


class Stage:
    """Parts that share one scratch file, which is freed when the next stage has drained them all."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._scratch: _Scratch | None = None

    def keep(self, item: Part, beside: int = 0) -> Part:
        """It stays in memory if there is room for it, and for the bytes that will be kept `beside` it there."""
        self._store.count_turnover(item.nbytes)
        if self._store.claim(item.nbytes + beside):
            return item
        with _full_disk_reported():
            self._scratch = self._scratch or _Scratch()
            return _spill(item, self._scratch)


@contextlib.contextmanager
def _full_disk_reported() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(
            f"The data exceeds the memory limit, and its scratch file could not be written: {error.strerror}. "
            "Point TMPDIR at a disk with more room, or raise memory_limit."
        ) from None


def _mapped(size: int) -> np.ndarray:
    with _full_disk_reported():
        scratch = _Scratch()
        if hasattr(os, "posix_fallocate"):  # or a full disk would kill the process at some later write
            os.posix_fallocate(scratch.file.fileno(), 0, size)
        scratch.file.truncate(size)
        return np.frombuffer(mmap.mmap(scratch.file.fileno(), size), np.uint8)


def _round_up(size: int, multiple: int) -> int:
    return size + -size % multiple


def _spill(item: Part, scratch: _Scratch) -> Spilled:
    buffers: list[pickle.PickleBuffer] = []
    pickled = pickle.dumps(item, protocol=_OUT_OF_BAND_PROTOCOL, buffer_callback=buffers.append)
    offset = _round_up(scratch.file.seek(0, os.SEEK_END), mmap.ALLOCATIONGRANULARITY)  # where a mapping may start
    spans = []
    position = 0
    for buffer in buffers:
        contents = buffer.raw()
        if contents.nbytes:  # padding before an empty array would put its span past the end of the file
            position = _round_up(position, _ARRAY_ALIGNMENT)
            scratch.file.seek(offset + position)
            scratch.file.write(contents)
        spans.append(slice(position, position + contents.nbytes))
        position += contents.nbytes
    scratch.file.flush()
    return Spilled(item.rows, item.nbytes, scratch, offset, pickled, spans)
