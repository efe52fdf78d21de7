"""How many cores and how much memory this process may use, and how many of the cores BLAS gets."""

import contextlib
import ctypes
import functools
import itertools
import math
import os
import re
import sys
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path

from threadpoolctl import LibController, ThreadpoolController

from gpuirls.errors import DataError

_SIZE = re.compile(r"\s*(?P<number>\d+\.?\d*(?:e\+?\d+)?)\s*(?P<prefix>[kmgt]?)(?P<binary>i?)b?\s*")  # 8gb, 1.5 gib
_POWER_OF_PREFIX = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}
_LEAST_MEMORY_LIMIT = 1e6  # bytes; a smaller limit has most likely lost its unit
# Six shares of a third of a core add up to just under 2, which would be rounded down to one thread.
_ROUNDING_ALLOWANCE = 1e-9


def _cgroup_settings(*names: str) -> Iterator[list[str]]:
    """The words of each named file in this process's control groups and their ancestors, in either version."""
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            for folder in (Path(group), *Path(group).parents):
                root = Path(f"/sys/fs/cgroup/{controllers}{folder}")
                with contextlib.suppress(OSError):
                    yield [word for name in names for word in (root / name).read_text().split()]


@functools.cache
def core_quota() -> float:
    """The cores' worth of time that a container or a scheduler allows; infinite if there is no limit."""
    version_2 = _cgroup_settings("cpu.max")
    version_1 = _cgroup_settings("cpu.cfs_quota_us", "cpu.cfs_period_us")
    # A group without a limit has a quota of "max" or "-1".
    quotas = [int(quota) / int(period) for quota, period in (*version_2, *version_1) if quota.isdigit()]
    return min(quotas, default=math.inf)


@functools.cache
def memory() -> int:
    """The bytes of the machine, or the fewer that a container or a scheduler allows."""
    version_2 = _cgroup_settings("memory.max")
    version_1 = _cgroup_settings("memory.limit_in_bytes")
    limits = [int(words[0]) for words in (*version_2, *version_1) if words[0].isdigit()]
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *limits])


def return_freed_memory() -> None:
    """Arrow's allocator and the C library's each keep what they have freed, where the other cannot use it."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    with contextlib.suppress(AttributeError, OSError):  # only glibc has this
        ctypes.CDLL(None).malloc_trim(0)


def cores() -> frozenset[int]:
    """The numbers of the cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def _count_in_environment(name: str) -> int | None:
    text = os.environ.get(name, "")
    return int(text) if text.isdigit() else None


def threads(neighbours: list[frozenset[int]], allowed: int | None = None) -> int:
    """This process's share of its cores, given the cores of every rank on its node, itself included.

    A Dask worker's `allowed` threads stand in for OMP_NUM_THREADS, which Dask sets to 1 for the sake of its own tasks.
    """
    asked = _count_in_environment("GPUIRLS_THREADS")
    if asked is not None:
        return max(1, asked)

    share = 0.0
    for core in cores():
        ranks_on_core = sum(core in neighbour for neighbour in neighbours)
        share += 1 / max(1, ranks_on_core)
    share = min(share, core_quota() / len(neighbours))

    cap = allowed or _count_in_environment("OMP_NUM_THREADS")
    if cap is not None:
        share = min(share, cap)
    return max(1, int(share + _ROUNDING_ALLOWANCE))


def parse_bytes(value: object) -> int:
    """The `memory_limit` option: a number of bytes, or text such as "8GB" or "512 MiB"."""
    match = _SIZE.fullmatch(str(value).lower())
    if match:
        base = 1024 if match["binary"] else 1000
        size = float(match["number"]) * base ** _POWER_OF_PREFIX[match["prefix"]]
        if size >= _LEAST_MEMORY_LIMIT:
            return int(size)
    raise DataError(f"memory_limit must be at least 1MB, as bytes or as text such as '8GB', not {value!r}.")


def format_bytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"


@functools.cache
def _blas_libraries() -> list[LibController]:
    # SciPy's BLAS must be loaded before it can be found. That is slow, so it waits for the first fit.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _swap_blas_threads(counts: Iterable[int]) -> list[int]:
    """Sets each library's number of threads, and returns the numbers that they had."""
    before = [library.get_num_threads() for library in _blas_libraries()]
    for library, count in zip(_blas_libraries(), counts, strict=False):
        library.set_num_threads(count)
    return before


class _SerialBlas:
    """Holds BLAS to one thread while any fit runs. Sweeps call it from their own threads, and its idle ones spin."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        # Fits may nest, or run in several threads: the first one in sets, and the last one out restores.
        self._users = 0
        self._before: list[int] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._before = _swap_blas_threads(itertools.repeat(1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                _swap_blas_threads(self._before)

    @contextlib.contextmanager
    def lifted(self, count: int) -> Iterator[None]:
        """Lets one large factorization use `count` threads."""
        with self._lock:
            before = _swap_blas_threads(itertools.repeat(count))
            try:
                yield
            finally:
                _swap_blas_threads(before)


serial_blas = _SerialBlas()
