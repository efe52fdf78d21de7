"""Timing a call, and its peak memory."""

import contextlib
import ctypes
import gc
import re
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")

PAUSE = 0.25  # seconds, in which the last contender's spinning threads go to sleep
NO_LONGER_COMPILING = (
    5.0  # seconds; a first run that takes this long is mostly work, and a shorter one may be compiling
)

# Calls that take less than this many seconds are noisy, so they run more often.
_SHORT = 0.05
_MORE_RUNS_IF_SHORT = 7

_RESET_PEAK_MEMORY = "5"  # what Linux's /proc/self/clear_refs takes


class Run(NamedTuple, Generic[T]):
    answer: T
    seconds: float
    peak: float | None  # MB above the process's size before the call; known on Linux only


def _megabytes(field: str) -> float:
    """A field of /proc/self/status, which counts in KiB."""
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def timed(work: Callable[[], T]) -> Run[T]:
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        answer = work()
    return Run(answer, time.perf_counter() - began, None)


def measured(work: Callable[[], T]) -> Run[T]:
    """`timed`, after a pause and with the peak memory."""
    gc.collect()
    time.sleep(PAUSE)
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)  # or the call could reuse freed memory, unseen
    try:
        Path("/proc/self/clear_refs").write_text(_RESET_PEAK_MEMORY)
        before = _megabytes("VmRSS")
    except OSError:
        return timed(work)
    run = timed(work)
    return run._replace(peak=max(_megabytes("VmHWM") - before, 0.0))


def _warm_up(works: tuple[Callable[[], object], ...]) -> float:
    """Returns the seconds that the slowest takes, once it is compiled."""
    first_seconds = [timed(work).seconds for work in works]
    return max(
        timed(work).seconds if seconds < NO_LONGER_COMPILING else seconds
        for work, seconds in zip(works, first_seconds, strict=True)
    )


def median_seconds(repeats: int, *works: Callable[[], object], warm: bool = True) -> list[float]:
    """For each of `works`, run in turn. Short ones run more often, and without pauses. `warm` runs each first, untimed."""
    if warm and _warm_up(works) < _SHORT:
        rounds = [[timed(work).seconds for work in works] for _ in range(repeats * _MORE_RUNS_IF_SHORT)]
    else:
        rounds = [[measured(work).seconds for work in works] for _ in range(repeats)]
    return [statistics.median(seconds) for seconds in zip(*rounds, strict=True)]
