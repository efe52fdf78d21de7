"""The host's share of an upload: copying a table's rows into pinned memory. It needs no GPU."""

import functools

import numpy as np

from gpuirls import resources
from gpuirls.backends.cuda.shares import deal
from gpuirls.backends.cuda.staging import MOST_THREADS, WINDOW_BYTES, Stack, Window
from gpuirls.backends.threads import parallel
from gpuirls.design.block import Block
from gpuirls_bench.measure import median_seconds
from gpuirls_bench.report import Row, Settings, Table, bars

_SHAPES = ((1e7, 10), (1e6, 100), (1e5, 1000))
_PART_BYTES = 2**26  # as a table's are
_GPUS = (1, 8)
_ALLOWED = 1.25


def table(settings: Settings) -> Table:
    rows = [_row(settings.rows(count, 64), columns, gpus, settings) for count, columns in _SHAPES for gpus in _GPUS]
    note = (
        "Measured, into ordinary memory. The plain copy takes the same bytes, which lie together, into the same buffer on "
        "one thread."
    )
    return Table("Staging a column-major table on the host", rows, note, bars("table", "ratio"))


def _row(count: int, columns: int, gpus: int, settings: Settings) -> Row:
    step = max(1, _PART_BYTES // (np.dtype(float).itemsize * columns))
    parts = [Block(np.ones((min(step, count - start), columns), order="F")) for start in range(0, count, step)]
    together, buffers = np.ones(count * columns).view(np.uint8), np.ones((MOST_THREADS, WINDOW_BYTES), np.uint8)

    def plain_copy() -> None:
        for start in range(0, together.size, WINDOW_BYTES):
            piece = together[start : start + WINDOW_BYTES]
            buffers[0, : piece.size] = piece

    def copy(stack: Stack, dealt: tuple[int, list[Window]]) -> None:
        thread, windows = dealt
        for window in windows:
            stack.copy(window, buffers[thread])

    def stage(threads: int) -> None:
        for shares in filter(None, deal(parts, gpus)):
            stack = Stack([share.load().x for share in shares])
            parallel(functools.partial(copy, stack), list(enumerate(stack.dealt_windows(threads))), threads)

    threads = resources.threads([resources.cores()])
    plain, alone, staged = median_seconds(settings.repeats, plain_copy, lambda: stage(1), lambda: stage(threads))
    return {
        "table": f"{count:,} x {columns}, for {gpus} GPU{'s' * (gpus > 1)}",
        "plain GB/s": together.size / plain / 1e9,
        "staged GB/s": together.size / staged / 1e9,
        "ratio on one thread": alone / plain,
        "ratio": staged / plain,
        "allowed": _ALLOWED,
        "met": staged / plain <= _ALLOWED,
    }
