"""How many cores and how much memory this process may use."""

import contextlib
import functools
import itertools
import os
import re
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from gpuirls.errors import DataError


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
    settings = [*_cgroup_settings("cpu.max"), *_cgroup_settings("cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min((int(quota) / int(period) for quota, period in settings if quota.isdigit()), default=float("inf"))


@functools.cache
def memory() -> int:
    settings = [*_cgroup_settings("memory.max"), *_cgroup_settings("memory.limit_in_bytes")]
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *(int(words[0]) for words in settings if words[0].isdigit())])


def cores() -> frozenset[int]:
    return frozenset(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))


def threads(neighbours: list[frozenset[int]]) -> int:
    """This process's share of its cores, given the cores of every rank on its node, itself included."""
    if (asked := os.environ.get("GPUIRLS_THREADS", "")).isdigit():
        return max(1, int(asked))
    share = sum(1 / max(1, sum(core in other for other in neighbours)) for core in cores())
    caps = [int(value) for value in [os.environ.get("OMP_NUM_THREADS", "")] if value.isdigit()]
    return max(1, int(min(share, core_quota() / len(neighbours), *caps) + 1e-9))


def parse_bytes(value: Any) -> int:
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*([kmgt]?)(i?)b?\s*", str(value).lower())
    if not match or (size := float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ")) < 1e6:
        raise DataError(f"memory_limit must be at least 1MB, as bytes or as text such as '8GB', not {value!r}.")
    return int(size)


def format_bytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"


@functools.cache
def _blas() -> list[Any]:
    import scipy.linalg  # noqa: F401  # its BLAS must be loaded before it can be found

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _swap_blas_threads(counts: Iterable[int]) -> list[int]:
    before = [library.get_num_threads() for library in _blas()]
    for library, count in zip(_blas(), counts, strict=False):
        library.set_num_threads(count)
    return before


class _SerialBlas:
    """Holds BLAS to one thread while any fit runs. Sweeps call it from their own threads, and its idle ones spin."""

    def __init__(self) -> None:
        self._lock, self._users = threading.RLock(), 0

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
