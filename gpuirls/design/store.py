"""Chunks that stay in memory while there is room, and go to a scratch file after that."""

import mmap
import os
import pickle
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from gpuirls.design.block import Part
from gpuirls.errors import DataError


class _Scratch:
    """A file with no name, so the system removes it however the process ends."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile(prefix="gpuirls-")  # noqa: SIM115
        weakref.finalize(self, self.file.close)


@dataclass(frozen=True)
class Spilled:
    rows: int
    nbytes: int
    scratch: _Scratch
    offset: int
    header: bytes
    spans: list[tuple[int, int]]

    def load(self) -> Any:
        """Maps the arrays. They leave this process's memory when the caller lets go of them."""
        length = max((stop for _, stop in self.spans), default=0)
        view = memoryview(
            mmap.mmap(self.scratch.file.fileno(), length, offset=self.offset, access=mmap.ACCESS_READ)
            if length
            else b""
        )
        return pickle.loads(self.header, buffers=[view[start:stop] for start, stop in self.spans])


class Store:
    def __init__(self, room: float) -> None:
        self.room = room

    def keep(self, items: Iterable[Any]) -> list[Part]:
        parts: list[Part] = []
        scratch = None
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

    def drain(self, parts: list[Part]) -> Iterator[Any]:
        """Yields each chunk for the last time, and takes back its room."""
        while parts:
            part = parts.pop(0)
            self.room += 0 if isinstance(part, Spilled) else part.nbytes
            yield part.load()


def _spill(item: Any, scratch: _Scratch) -> Spilled:
    buffers: list[pickle.PickleBuffer] = []
    header, spans = pickle.dumps(item, protocol=5, buffer_callback=buffers.append), []
    end = scratch.file.seek(0, os.SEEK_END)
    offset, at = end + -end % mmap.ALLOCATIONGRANULARITY, 0
    for buffer in buffers:
        if (raw := buffer.raw()).nbytes:
            at += -at % 64
            scratch.file.seek(offset + at)
            scratch.file.write(raw)
        spans.append((at, at + raw.nbytes))
        at += raw.nbytes
    scratch.file.flush()
    return Spilled(item.rows, item.nbytes, scratch, offset, header, spans)
