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

THREADS = 256  # in a block, unless the kernel's `Needs` say otherwise
WARP = 32
WARPS = THREADS // WARP
MOST_REGISTERS = 255  # of a thread
QUARTERS = 4  # of a multiprocessor. Each runs its own warps, from its own registers.
REGISTERS_A_QUARTER = 16_384
REGISTER_GRAIN = 8  # a thread's are allotted in multiples of this
PANEL = 16  # columns. A block is a square of PANEL x PANEL threads, and half a warp reads 128 adjacent bytes.

Capability: TypeAlias = tuple[int, int]
TENSOR_FP64_FROM: Capability = (8, 0)
TALL_TENSOR_FROM: Capability = (9, 0)  # where one instruction multiplies 16 rows, and not 8

# The architectures that PTX is written for. A later one is assembled from the same PTX, which the tests also run.
_PLAIN_PTX: tuple[Capability, ...] = ((7, 5),)
_TENSOR_PTX = (TENSOR_FP64_FROM, TALL_TENSOR_FROM)


class GramMethod(enum.StrEnum):
    NONE = "score"  # no Gram is formed
    DOUBLE = "f8"
    SINGLE = "f4"
    TENSOR = "tensor"  # float64, on tensor cores
    SYRK = "syrk"  # float64, by cuBLAS


class Needs(NamedTuple):
    """What a kernel asks of its launch and of the card."""

    threads: int = THREADS  # in a block
    dynamic_doubles: int = 0  # of shared memory, which `device.dynamic_doubles` gives
    tensor_cores: bool = False
    registers: int = MOST_REGISTERS  # of a thread, which ptxas is held to unless that makes it spill

    @property
    def most_registers(self) -> int:
        """With more, a block would not fit a multiprocessor."""
        warps_a_quarter = -(-self.threads // (WARP * QUARTERS))
        return min(REGISTERS_A_QUARTER // (WARP * warps_a_quarter) // REGISTER_GRAIN * REGISTER_GRAIN, MOST_REGISTERS)

    @property
    def dynamic_bytes(self) -> int:
        return 8 * self.dynamic_doubles


def needing(needs: Needs) -> Callable[[Kernel], Kernel]:
    """Marks a kernel whose needs are not the default ones."""

    def marked(kernel: Kernel) -> Kernel:
        vars(kernel)["needs"] = needs
        return kernel

    return marked


def needs_of(code: Code[Kernel]) -> Needs:
    return vars(code.build()).get("needs", Needs())


class Binary(NamedTuple):
    entry: str
    kinds: list[str]  # of its arguments, as `arguments.flat_kinds` gives them
    ptx: str
    cubin: bytes
    log: str  # ptxas's report of registers, spills and shared memory
    needs: Needs


class CompilerUnusable(RuntimeError):
    """The fault lies in the installed libraries, and not in a GPU or its driver."""


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return ""


@functools.cache
def _toolchain() -> tuple[str, ...]:
    return tuple(map(_version, ("numba-cuda", "cuda-toolkit", "cuda-bindings")))


def _cached(key: tuple[object, ...], step: Callable[[ModuleType], object]) -> Any:
    """The result of `step(compiler)`, which must be fit for JSON."""

    def make() -> bytes:
        try:
            with cache.collector_paused():
                from gpuirls_kernels.cuda import compiler  # Numba takes long to import

                return json.dumps(step(compiler)).encode()
        except (ImportError, AttributeError) as error:  # one library lacks a name that another expects of it
            installed = ", ".join(f"{name} {_version(name)}" for name in ("numba-cuda", "numba", "llvmlite", "numpy"))
            raise CompilerUnusable(
                f"The CUDA compiler does not work with these versions: {installed} ({str(error).splitlines()[0]}). "
                "Install gpuirls's CUDA extra again, which chooses versions that work together."
            ) from error

    return json.loads(cache.fetch((*key, _toolchain()), make))


def _ptx_capability(needs: Needs, capability: Capability) -> Capability:
    written_for = _TENSOR_PTX if needs.tensor_cores else _PLAIN_PTX
    return max((each for each in written_for if each <= capability), default=capability)


@functools.cache
def build(code: Code[Kernel], capability: Capability) -> Binary:
    needs = needs_of(code)
    virtual = _ptx_capability(needs, capability)
    entry, kinds, ptx = _cached(("ptx", code, virtual), lambda compiler: compiler.translate(code, virtual))
    key = "cubin", ptx, capability, needs
    cubin, log = _cached(key, lambda compiler: compiler.assemble(ptx, capability, needs))
    return Binary(entry, kinds, ptx, bytes.fromhex(cubin), log, needs)
