"""CUDA kernels, compiled to machine code with no driver. They take addresses and scalars, as CuPy passes them."""

import functools
import importlib.metadata
import json
from typing import Any, NamedTuple

from gpuirls_kernels import cache
from gpuirls_kernels.code import Code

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


def _cached(step: str, *args: Any) -> Any:
    def make() -> bytes:
        from gpuirls_kernels.cuda import compiler

        return json.dumps(getattr(compiler, step)(*args)).encode()

    return json.loads(cache.fetch((step, args, _toolchain()), make))


@functools.cache
def build(code: Code, capability: tuple[int, int]) -> Binary:
    """Every architecture from sm_75 on is assembled from the same PTX, which is also what the tests run."""
    entry, kinds, ptx = _cached("translate", code, (8, 0) if "tensor" in code.args else min(capability, (7, 5)))
    cubin, log = _cached("assemble", ptx, capability)
    return Binary(entry, kinds, ptx, bytes.fromhex(cubin), log)
