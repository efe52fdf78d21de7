"""Sending host arrays to a GPU: through two pinned buffers, which several threads fill while the other is on its way.

An array is copied as it lies in memory, by rows or by columns, since a transposing copy is several times slower.
"""

import bisect
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuirls.arrays import Array
from gpuirls.backends.cuda.runtime import Gpu
from gpuirls.backends.threads import parallel, useful_threads

WINDOW_BYTES = 2**25  # of a pinned buffer: milliseconds of copying, against microseconds to queue it


def lies_by_columns(array: np.ndarray) -> bool:
    return array.ndim == 2 and array.shape[1] > 1 and abs(array.strides[0]) < abs(array.strides[1])


class Window(NamedTuple):
    """A contiguous part of a `Stack`."""

    lines: range
    places: range

    @property
    def size(self) -> int:
        return len(self.lines) * len(self.places)


class Stack:
    """Host arrays, one's rows after another's, seen as the lines that their joined array would have in memory.

    A line is a row, or a column if they lie by columns.
    """

    def __init__(self, arrays: Sequence[np.ndarray]) -> None:
        arrays = [np.asarray(array) for array in arrays]  # which gathers `Columns`
        self.by_columns, self.dtype = lies_by_columns(arrays[0]), arrays[0].dtype
        self._starts = [0, *itertools.accumulate(map(len, arrays))]
        self.shape = (self._starts[-1], *arrays[0].shape[1:])
        self._tables = [array if array.ndim == 2 else array[:, None] for array in arrays]
        rows, columns = self._starts[-1], self._tables[0].shape[1]
        self.lines: int = columns if self.by_columns else rows
        self.length: int = rows if self.by_columns else columns

    @property
    def nbytes(self) -> int:
        return self.lines * self.length * self.dtype.itemsize

    def shaped(self, raw: Array) -> Array:
        """The joined array, in these bytes."""
        flat = raw.view(self.dtype)
        return flat.reshape(self.shape[::-1]).T if self.by_columns else flat.reshape(self.shape)

    def windows(self, most_bytes: int) -> Iterator[Window]:
        """In the order of memory: several whole lines each, or parts of one."""
        most = most_bytes // self.dtype.itemsize
        height, width = max(1, most // self.length), min(most, self.length)
        for line, place in itertools.product(range(0, self.lines, height), range(0, self.length, width)):
            yield Window(range(line, min(line + height, self.lines)), range(place, min(place + width, self.length)))

    def copy(self, window: Window, raw: np.ndarray, threads: int) -> None:
        """Into these bytes. Each thread takes a run of the window's rows."""
        target = raw.view(self.dtype)[: window.size].reshape(len(window.lines), -1)
        target, (rows, columns) = (target.T, window[::-1]) if self.by_columns else (target, window)
        shares = useful_threads(window.size, threads)

        def copy_share(share: int) -> None:
            start, stop = (rows.start + len(rows) * end // shares for end in (share, share + 1))
            while start < stop:
                index = bisect.bisect_right(self._starts, start) - 1
                first, end = self._starts[index], min(stop, self._starts[index + 1])
                source = self._tables[index][start - first : end - first, columns.start : columns.stop]
                target[start - rows.start : end - rows.start] = source
                start = end

        parallel(copy_share, range(shares), threads)


class _Pinned:
    def __init__(self, gpu: Gpu) -> None:
        self.buffer = np.empty(0, np.uint8)
        self.sent = gpu.xp.cuda.Event(disable_timing=True)

    def reserve(self, size: int) -> np.ndarray:
        """It waits until what the buffer last held has left."""
        import cupyx

        self.sent.synchronize()
        if size > self.buffer.size:
            self.buffer = cupyx.empty_pinned(size, np.uint8)
        return self.buffer[:size]


class Uploader:
    """Its copies go on the GPU's copy stream. It expects the GPU to be current."""

    def __init__(self, gpu: Gpu, threads: int) -> None:
        self.gpu, self.threads = gpu, threads
        self._pinned = [_Pinned(gpu), _Pinned(gpu)]

    def send(self, stack: Stack, raw: Array) -> Array:
        """Queues the copy into these bytes of the device, and gives the array that they will hold."""
        sent = 0
        for window in stack.windows(WINDOW_BYTES) if stack.nbytes else ():
            self._pinned.reverse()
            pinned = self._pinned[0].reserve(window.size * stack.dtype.itemsize)
            stack.copy(window, pinned, self.threads)
            raw[sent : sent + pinned.size].set(pinned, stream=self.gpu.copy_stream)
            self._pinned[0].sent.record(self.gpu.copy_stream)
            sent += pinned.size
        return stack.shaped(raw)
