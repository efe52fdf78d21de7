"""CUDA kernels, compiled to machine code with no driver. They take addresses and scalars, as CuPy passes them."""

import enum
import functools
import importlib.metadata
import json
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

from gpuirls_kernels import cache
from gpuirls_kernels.code import Code, Kernel

THREADS = 256  # in every block
WARP = 32
WARPS = THREADS // WARP
PANEL = 16  # columns. A block is a square of PANEL x PANEL threads, and half a warp reads 128 adjacent bytes.

Capability: TypeAlias = tuple[int, int]
_COMMON_PTX: Capability = (7, 5)  # every later architecture is assembled from the same PTX, which the tests also run
TENSOR_FP64_FROM: Capability = (8, 0)


class GramMethod(enum.StrEnum):
    NONE = "score"  # no Gram is formed
    DOUBLE = "f8"
    SINGLE = "f4"
    TENSOR = "tensor"  # float64, on tensor cores
    SYRK = "syrk"  # float64, by cuBLAS


class Binary(NamedTuple):
    entry: str
    kinds: list[str]  # of its arguments, as `arguments.flat_kinds` gives them
    ptx: str
    cubin: bytes
    log: str  # ptxas's report of registers, spills and shared memory


@functools.cache
def _toolchain() -> tuple[str, ...]:
    def version(package: str) -> str:
        try:
            return importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            return ""

    return tuple(map(version, ("numba-cuda", "cuda-toolkit", "cuda-bindings")))


def _cached(key: tuple[object, ...], step: Callable[[ModuleType], object]) -> Any:
    """The result of `step(compiler)`, which must be fit for JSON."""

    def make() -> bytes:
        with cache.collector_paused():
            from gpuirls_kernels.cuda import compiler  # Numba takes long to import

            return json.dumps(step(compiler)).encode()

    return json.loads(cache.fetch((*key, _toolchain()), make))


def lowest_capability(code: Code[Kernel]) -> Capability:
    """The architecture that the kernel's PTX is written for."""
    return TENSOR_FP64_FROM if any(arg is GramMethod.TENSOR for arg in code.args) else _COMMON_PTX


@functools.cache
def build(code: Code[Kernel], capability: Capability) -> Binary:
    virtual = min(capability, lowest_capability(code))
    entry, kinds, ptx = _cached(("ptx", code, virtual), lambda compiler: compiler.translate(code, virtual))
    cubin, log = _cached(("cubin", ptx, capability), lambda compiler: compiler.assemble(ptx, capability))
    return Binary(entry, kinds, ptx, bytes.fromhex(cubin), log)
