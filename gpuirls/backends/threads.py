"""The threads that share a rank's CPU work."""

import functools
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

LEAST_WORK = 100_000  # cells; a thread with less costs more to wake than it saves


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(threads, "gpuirls")


def useful_threads(cells: int, threads: int) -> int:
    return min(threads, 1 + cells // LEAST_WORK)


def parallel(work: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """The results in order. Each thread, the calling one too, takes the next item when it is free."""
    if len(items) < 2 or threads < 2:
        return [work(item) for item in items]
    waiting = deque(enumerate(items))
    results: dict[int, Result] = {}

    def serve() -> None:
        while True:
            try:
                index, item = waiting.popleft()
            except IndexError:
                return
            results[index] = work(item)

    others = [_pool(threads - 1, os.getpid()).submit(serve) for _ in range(min(threads, len(items)) - 1)]
    try:
        serve()
    finally:
        waiting.clear()
        wait(others)  # they hold bare addresses of the caller's arrays
    for other in others:
        other.result()
    return [results[index] for index in range(len(items))]
