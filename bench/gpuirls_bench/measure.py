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
from typing import Any, NamedTuple

PAUSE = 0.25


class Run(NamedTuple):
    answer: Any
    seconds: float
    peak: float | None  # MB above the process's size before the call; known on Linux only


def _status(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def timed(work: Callable[[], Any]) -> Run:
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        answer = work()
    return Run(answer, time.perf_counter() - began, None)


def measured(work: Callable[[], Any]) -> Run:
    """After a pause, in which the last contender's spinning threads go to sleep."""
    gc.collect()
    time.sleep(PAUSE)
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
    try:
        Path("/proc/self/clear_refs").write_text("5")
        before = _status("VmRSS")
    except OSError:
        return timed(work)
    return timed(work)._replace(peak=max(_status("VmHWM") - before, 0.0))


def median_seconds(repeats: int, *works: Callable[[], Any], warm: bool = True) -> list[float]:
    """For each of `works`, run in turn. Short ones run more often, and without pauses."""
    first = [timed(work).seconds for work in works] if warm else [1.0]
    short = (
        warm
        and max(timed(work).seconds if seconds < 5 else seconds for work, seconds in zip(works, first, strict=True))
        < 0.05
    )
    runs = [
        [(timed if short else measured)(work).seconds for work in works] for _ in range(repeats * (7 if short else 1))
    ]
    return [statistics.median(column) for column in zip(*runs, strict=True)]
