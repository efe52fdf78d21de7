"""CUDA kernels, compiled to machine code with no driver. They take addresses and scalars, as CuPy passes them."""

import functools
import importlib.metadata
import pickle
from typing import NamedTuple

from .. import cache
from ..code import Code

THREADS = 256  # in every block
WARP = 32
FUSED_COLUMNS = 129  # 128 and an intercept
DEPTH = 16  # rows that the tiled Gram takes at a time


class Binary(NamedTuple):
    entry: str
    kinds: list[str]
    ptx: str
    cubin: bytes
    log: str  # ptxas's report of registers, spills and shared memory


def fused_width(columns: int) -> int:
    return max(16, -(-columns // 16) * 16)


def fused_rows(width: int, gram: str) -> int:
    """The most rows whose tiles leave room in 48 KiB of shared memory."""
    row_bytes = 8 * (width + 1) + (4 * (width + 16) if gram == "f4" else 0) + 16
    return max(rows for rows in (16, 32, 64, 128, 256) if rows * row_bytes <= 42_000)


@functools.cache
def _toolchain() -> tuple[str, ...]:
    found = []
    for name in ("numba-cuda", "cuda-toolkit", "cuda-bindings"):
        try:
            found.append(importlib.metadata.version(name))
        except importlib.metadata.PackageNotFoundError:
            found.append("")
    return tuple(found)


@functools.cache
def build(code: Code, capability: tuple[int, int]) -> Binary:
    def make() -> bytes:
        from .compiler import compile_binary

        return pickle.dumps(compile_binary(code, capability))

    return pickle.loads(cache.fetch(("cuda", code, capability, _toolchain()), make))
