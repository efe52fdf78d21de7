"""CuPy: finding GPUs, their memory and streams, and launching kernels."""

import contextlib
import functools
import hashlib
import importlib.util
import operator
import threading
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuirls.arrays import INSTALL_CUDA, Array, current_gpu, load_cupy, on_host, scratch_folder
from gpuirls.errors import DeviceError, first_line
from gpuirls_kernels import cuda
from gpuirls_kernels.arguments import flatten
from gpuirls_kernels.code import Code, Kernel
from gpuirls_kernels.cuda import Capability, catalog

_FULL_FP64 = ((6, 0), (7, 0), (8, 0), (9, 0), (10, 0))  # the datacentre chips. Others have only a few FP64 units.
RESERVE = 0.1  # of the free memory: for CUDA's libraries, and for what the pool loses to rounding
_UUID_BYTES = 16
_NO_MEMORY = 2  # cudaErrorMemoryAllocation, and CUDA_ERROR_OUT_OF_MEMORY
_NOT_READY = 600  # cudaErrorNotReady
_loading = threading.Lock()  # or one GPU's thread could rewrite a file while another's reads it


class Card(NamedTuple):
    name: str
    capability: Capability
    processors: int
    uuid: str
    pci_address: str


@functools.cache
def card(index: int) -> Card:
    """It does not open the GPU. CUDA takes milliseconds to answer, so it is asked once."""
    cuda_runtime = load_cupy().cuda.runtime
    found = cuda_runtime.getDeviceProperties(index)
    return Card(
        name=found["name"].decode(),
        capability=(found["major"], found["minor"]),
        processors=found["multiProcessorCount"],
        uuid=found["uuid"][:_UUID_BYTES].hex(),
        pci_address=cuda_runtime.deviceGetPCIBusId(index),
    )


def count() -> int:
    """The visible GPUs: at least one, or an error that says why not."""
    cupy = load_cupy()
    if not _has_compiler():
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


@functools.cache
def _has_compiler() -> bool:
    return importlib.util.find_spec("numba_cuda") is not None


def cuda_errors() -> tuple[type[Exception], ...]:
    cupy_cuda = load_cupy().cuda
    return cupy_cuda.runtime.CUDARuntimeError, cupy_cuda.driver.CUDADriverError


def lacked_memory(error: Exception) -> bool:
    """Whether one of `cuda_errors` says only that an allocation outside the pool failed."""
    return getattr(error, "status", None) == _NO_MEMORY


def out_of_memory() -> type[Exception]:
    return load_cupy().cuda.memory.OutOfMemoryError


@contextlib.contextmanager
def faults_reported(name: str) -> Iterator[None]:
    """CUDA reports a kernel's fault at some later call, under CuPy's own types."""
    try:
        yield
    except cuda_errors() as error:
        raise DeviceError(f"CUDA failed on {name} ({first_line(error)}). Run gpuirls doctor --require-gpu.") from error
    except cuda.CompilerUnusable as error:
        raise DeviceError(str(error)) from error


def _written(binary: cuda.Binary) -> str:
    """CuPy loads machine code from a file. The PTX lies beside it, for tools that want to read the kernel."""
    path = Path(scratch_folder().name, hashlib.sha256(binary.cubin).hexdigest()[:24] + ".cubin")
    path.write_bytes(binary.cubin)
    path.with_suffix(".ptx").write_text(binary.ptx)
    return str(path)


@functools.cache
def _usage(code: Code[Kernel], capability: Capability) -> catalog.Usage:
    return catalog.usage(cuda.build(code, capability), capability)


def _pointer(array: Array | None) -> object:
    return 0 if array is None else array


class _Loaded(NamedTuple):
    function: Callable[..., None]
    # CuPy passes an array as its address and a Python number in 64 bits, and checks neither against the kernel.
    converters: list[Callable[[Array], object]]
    block: tuple[int]
    shared_bytes: int


class Gpu:
    """`with gpu:` makes it and its stream current. Everything but uploads goes on that one stream."""

    def __init__(self, index: int) -> None:
        self.index, self.xp = index, load_cupy()
        self.name, self.capability, self.processors, self.uuid, _ = card(index)
        self.weak_fp64 = self.capability not in _FULL_FP64
        self.tensor_fp64 = not self.weak_fp64 and self.capability >= cuda.TENSOR_FP64_FROM
        self.memory_cap: int | None = None  # in bytes. `doctor` sets it, to make rows stream.
        with current_gpu(index):
            self.stream, self.copy_stream = (self.xp.cuda.Stream(non_blocking=True) for _ in range(2))
        self.has_run_a_kernel = False
        self.verdicts: dict[Hashable, bool] = {}  # on its tuned kernels, which `verification` reaches
        self.wide_methods: dict[int, cuda.GramMethod] = {}  # by width, which `tuning` measures
        self._kernels: dict[Code[Kernel], _Loaded] = {}
        self._entered: list[contextlib.AbstractContextManager[None]] = []

    def __enter__(self) -> "Gpu":
        device = current_gpu(self.index)
        device.__enter__()
        self._entered.append(device)
        self.stream.__enter__()
        return self

    def __exit__(self, *details: object) -> None:
        self.stream.__exit__(*details)
        self._entered.pop().__exit__(None, None, None)

    def is_idle(self) -> bool:
        """Whether its stream has finished. CuPy's own `done` takes a fault for work that is still going on."""
        runtime = self.xp.cuda.runtime
        with current_gpu(self.index):
            status = runtime.streamQuery(self.stream.ptr)
        if status not in (0, _NOT_READY):
            raise runtime.CUDARuntimeError(status)
        return not status

    def free_bytes(self) -> int:
        """With what the pool holds unused. It also waits for the caller's streams, which may be writing the input."""
        with self:
            device, pool = self.xp.cuda.Device(self.index), self.xp.get_default_memory_pool()
            device.synchronize()
            outside_pool = device.mem_info[0]
            # CUDA's libraries allocate outside the pool, which gives nothing back for their sake.
            if outside_pool < RESERVE * (outside_pool + pool.free_bytes()):
                self.empty_pool()
                outside_pool = device.mem_info[0]
            free = outside_pool + pool.free_bytes()
        return free if self.memory_cap is None else min(free, self.memory_cap)

    def empty_pool(self) -> None:
        """Hands CuPy's spare memory back to the driver. It takes milliseconds, and so does getting it again."""
        with self:
            self.xp.get_default_memory_pool().free_all_blocks()

    def put(self, array: Array) -> Array:
        """For small arrays. A rank's rows go by `staging`."""
        if isinstance(array, np.ndarray):
            return self.xp.asarray(array if array.flags.forc else np.ascontiguousarray(array))
        return array if array.device.id == self.index else self.xp.asarray(on_host(array))

    def usage(self, code: Code[Kernel]) -> catalog.Usage:
        return _usage(code, self.capability)

    def resident_blocks(self, code: Code[Kernel]) -> int:
        """As many as the whole GPU runs at once."""
        return self.usage(code).blocks * self.processors

    def blocks(self, code: Code[Kernel], items: int, each: int = cuda.THREADS) -> int:
        """The grid for a kernel that strides over `items`, `each` to a block."""
        return max(1, min(-(-items // each), self.resident_blocks(code)))

    def launch(self, code: Code[Kernel], blocks: int, *arguments: object) -> None:
        function, converters, block, shared_bytes = self._kernels.get(code) or self._load(code)
        values = flatten(arguments)
        assert len(values) == len(converters)
        function((blocks,), block, tuple(map(operator.call, converters, values)), shared_mem=shared_bytes)

    def _load(self, code: Code[Kernel]) -> _Loaded:
        binary = cuda.build(code, self.capability)
        with _loading:
            function = self.xp.RawModule(path=_written(binary)).get_function(binary.entry)
            if shared_bytes := binary.needs.dynamic_bytes:
                function.max_dynamic_shared_size_bytes = shared_bytes
        scalars: dict[str, Callable[[Array], object]] = {"i8": int, "f8": float}
        converters = [scalars.get(kind, _pointer) for kind in binary.kinds]
        self._kernels[code] = _Loaded(function, converters, (binary.needs.threads,), shared_bytes)
        return self._kernels[code]


@functools.cache
def gpu(index: int) -> Gpu:
    return Gpu(index)
