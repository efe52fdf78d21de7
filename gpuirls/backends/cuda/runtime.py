"""CuPy: finding GPUs, their memory and streams, and launching kernels."""

import functools
import hashlib
import importlib.util
from pathlib import Path
from typing import Any

import numpy as np

from gpuirls.arrays import INSTALL_CUDA, Array, load_cupy, scratch_folder
from gpuirls.errors import DeviceError, first_line
from gpuirls_kernels import cuda
from gpuirls_kernels.arguments import flatten
from gpuirls_kernels.code import Code, Kernel
from gpuirls_kernels.cuda import Capability, catalog

_SCALARS = {"i8": np.int64, "f8": np.float64}


def count() -> int:
    """The visible GPUs: at least one, or an error that says why not."""
    cupy = load_cupy()
    if importlib.util.find_spec("numba_cuda") is None:
        raise DeviceError(f"The CUDA backend needs numba-cuda. {INSTALL_CUDA}")
    try:
        found, reason = cupy.cuda.runtime.getDeviceCount(), "none is visible"
    except Exception as error:
        found, reason = 0, first_line(error)
    if not found:
        raise DeviceError(
            f"No GPU can be used ({reason}). Check nvidia-smi and CUDA_VISIBLE_DEVICES, give a container --nv, or use "
            "device='cpu'."
        )
    return found


def out_of_memory() -> type[Exception]:
    return load_cupy().cuda.memory.OutOfMemoryError


def _written(binary: cuda.Binary) -> str:
    """CuPy loads machine code from a file. The PTX lies beside it, for tools that want to read the kernel."""
    path = Path(scratch_folder().name, hashlib.sha256(binary.cubin).hexdigest()[:24] + ".cubin")
    path.write_bytes(binary.cubin)
    path.with_suffix(".ptx").write_text(binary.ptx)
    return str(path)


@functools.cache
def _usage(code: Code[Kernel], capability: Capability) -> catalog.Usage:
    return catalog.usage(cuda.build(code, capability), capability)


class Gpu:
    """`with gpu:` makes it and its stream current. Everything but streamed copies goes on that one stream."""

    def __init__(self, index: int) -> None:
        self.index, self.xp = index, load_cupy()
        properties = self.xp.cuda.runtime.getDeviceProperties(index)
        self.name: str = properties["name"].decode()
        self.capability: Capability = properties["major"], properties["minor"]
        self.processors: int = properties["multiProcessorCount"]
        # Only the datacentre chips, whose minor version is 0, have more than a few FP64 units.
        self.weak_fp64 = self.capability not in ((6, 0), (7, 0), (8, 0), (9, 0), (10, 0))
        self.tensor_fp64 = not self.weak_fp64 and self.capability >= cuda.TENSOR_FP64_FROM
        with self.xp.cuda.Device(index):
            self.stream, self.copy_stream = (self.xp.cuda.Stream(non_blocking=True) for _ in range(2))
        self._kernels: dict[Code[Kernel], tuple[Any, list[str]]] = {}
        self._entered: list[Any] = []

    def __enter__(self) -> "Gpu":
        self._entered.append(self.xp.cuda.Device(self.index).__enter__())
        self.stream.__enter__()
        return self

    def __exit__(self, *details: Any) -> None:
        self.stream.__exit__(*details)
        self._entered.pop().__exit__(*details)

    def free_bytes(self) -> int:
        """Also waits for the caller's own streams, which may still be writing the input."""
        with self:
            device = self.xp.cuda.Device(self.index)
            device.synchronize()
            self.xp.get_default_memory_pool().free_all_blocks()
            return device.mem_info[0]

    def put(self, array: Array) -> Array:
        if isinstance(array, np.ndarray):
            return self.xp.asarray(array if array.flags.forc else np.ascontiguousarray(array))
        return array if array.device.id == self.index else self.xp.asarray(array.get())

    def usage(self, code: Code[Kernel]) -> catalog.Usage:
        return _usage(code, self.capability)

    def resident_blocks(self, code: Code[Kernel]) -> int:
        """As many as the whole GPU runs at once."""
        return self.usage(code).blocks * self.processors

    def blocks(self, code: Code[Kernel], items: int, each: int = cuda.THREADS) -> int:
        """The grid for a kernel that strides over `items`, `each` to a block."""
        return max(1, min(-(-items // each), self.resident_blocks(code)))

    def launch(self, code: Code[Kernel], blocks: int, *arguments: object) -> None:
        if code not in self._kernels:
            binary = cuda.build(code, self.capability)
            self._kernels[code] = self.xp.RawModule(path=_written(binary)).get_function(binary.entry), binary.kinds
        kernel, kinds = self._kernels[code]
        # CuPy passes an array as its address and a NumPy scalar at its own size, and checks neither against the kernel.
        values = (
            _SCALARS[kind](arg) if kind in _SCALARS else np.uint64(0) if arg is None else arg
            for kind, arg in zip(kinds, flatten(arguments), strict=True)
        )
        kernel((blocks,), (cuda.THREADS,), tuple(values))


@functools.cache
def gpu(index: int) -> Gpu:
    return Gpu(index)
