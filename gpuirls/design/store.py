"""Chunks that stay in memory while there is room, and go to a scratch file after that.

A chunk that is spilled is pickled with its arrays out of band. The small pickle stays in memory, and the arrays' bytes
go to the file, from which they are mapped back without a copy.
"""

import mmap
import os
import pickle
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

from gpuirls.design.block import Part
from gpuirls.errors import DataError

Loaded: TypeAlias = Any  # whatever was kept: a table's rows are stored at each stage, from raw chunks to blocks

_OUT_OF_BAND_PROTOCOL = 5  # the first of pickle's that can hand over buffers
_ARRAY_ALIGNMENT = 64  # bytes: a cache line, and the widest vector load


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
        self.room = room  # the bytes that may still be kept in memory

    def keep(self, items: Iterable[Part]) -> list[Part]:
        """The items in order, each as it is or as a `Spilled`."""
        parts: list[Part] = []
        scratch = None  # one for each call, so that a stage's file is freed when the next stage has drained it
        for item in items:
            if item.nbytes <= self.room:
                self.room -= item.nbytes
                parts.append(item)
                continue
            try:
                scratch = scratch or _Scratch()
                parts.append(_spill(item, scratch))
            except OSError as error:
                raise DataError(
                    f"The data exceeds the memory limit, and its scratch file could not be written: {error.strerror}. "
                    "Point TMPDIR at a disk with more room, or raise memory_limit."
                ) from None
        return parts

    def drain(self, parts: list[Part]) -> Iterator[Loaded]:
        """Yields each chunk for the last time, and takes back its room."""
        while parts:
            part = parts.pop(0)
            if not isinstance(part, Spilled):
                self.room += part.nbytes
            yield part.load()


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
