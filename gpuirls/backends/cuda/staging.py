"""Sending host arrays to a GPU through pinned memory, which one thread alone cannot fill as fast as the link empties it.

Each of several threads has a stream and two pinned buffers, and fills one while the other is on its way.
An array is copied as it lies in memory, by rows or by columns, since a transposing copy is several times slower.
"""

import bisect
import itertools
import weakref
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuirls.arrays import Array, current_gpu
from gpuirls.backends.cuda.runtime import Gpu
from gpuirls.backends.threads import parallel

# These two were the fastest on a host of 16 cores. More threads only contend for its memory.
WINDOW_BYTES = 2**22  # of a pinned buffer
MOST_THREADS = 8


def lies_by_columns(array: np.ndarray) -> bool:
    return array.ndim == 2 and array.shape[1] > 1 and abs(array.strides[0]) < abs(array.strides[1])


class Window(NamedTuple):
    """A contiguous part of a `Stack`."""

    start: int  # its first byte's place in the joined array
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
            start = (line * self.length + place) * self.dtype.itemsize
            yield Window(
                start, range(line, min(line + height, self.lines)), range(place, min(place + width, self.length))
            )

    def copy(self, window: Window, raw: np.ndarray) -> None:
        """Into these bytes."""
        target = raw.view(self.dtype)[: window.size].reshape(len(window.lines), -1)
        rows, columns = (window.places, window.lines) if self.by_columns else (window.lines, window.places)
        target, start = target.T if self.by_columns else target, rows.start
        while start < rows.stop:
            index = bisect.bisect_right(self._starts, start) - 1
            first, end = self._starts[index], min(rows.stop, self._starts[index + 1])
            source = self._tables[index][start - first : end - first, columns.start : columns.stop]
            target[start - rows.start : end - rows.start] = source
            start = end

    def dealt_windows(self, threads: int) -> list[list[Window]]:
        """Each thread's, if it has any."""
        windows = list(self.windows(WINDOW_BYTES)) if self.nbytes else []
        threads = min(threads, MOST_THREADS, len(windows))
        return [windows[thread::threads] for thread in range(threads)]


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


class _Sender:
    """One thread's stream and buffers."""

    def __init__(self, gpu: Gpu) -> None:
        self.stream = gpu.xp.cuda.Stream(non_blocking=True)
        self._pinned = [_Pinned(gpu), _Pinned(gpu)]

    def send(self, stack: Stack, windows: list[Window], raw: Array) -> None:
        for window in windows:
            self._pinned.reverse()
            pinned = self._pinned[0].reserve(window.size * stack.dtype.itemsize)
            stack.copy(window, pinned)
            raw[window.start : window.start + pinned.size].set(pinned, stream=self.stream)
            self._pinned[0].sent.record(self.stream)


# Those that no upload is using. Pinning memory takes longer than a small fit, so they are kept.
_idle_senders: weakref.WeakKeyDictionary[Gpu, list[_Sender]] = weakref.WeakKeyDictionary()


def _idle_sender(gpu: Gpu) -> _Sender:
    try:
        return _idle_senders.setdefault(gpu, []).pop()
    except IndexError:
        return _Sender(gpu)


class Uploader:
    """Its copies take their place in the order of the GPU's copy stream. It expects the GPU to be current."""

    def __init__(self, gpu: Gpu, threads: int) -> None:
        self.gpu, self.threads = gpu, threads

    def send(self, stack: Stack, raw: Array) -> Array:
        """Queues the copy into these bytes of the device, and gives the array that they will hold."""
        gpu, dealt = self.gpu, stack.dealt_windows(self.threads)
        senders, may_begin = [_idle_sender(gpu) for _ in dealt], gpu.copy_stream.record()

        def send(thread: int) -> None:
            with current_gpu(gpu.index):
                senders[thread].stream.wait_event(may_begin)
                senders[thread].send(stack, dealt[thread], raw)

        try:
            parallel(send, range(len(dealt)), self.threads)
        finally:
            for sender in senders:
                gpu.copy_stream.wait_event(sender.stream.record())
                _idle_senders[gpu].append(sender)
        return stack.shaped(raw)
