"""Stand-ins for CuPy's devices, streams, launches and libraries."""

import contextlib
import functools
import re
import threading
import time
from pathlib import Path

import numpy as np
import scipy.linalg

from .arrays import ndarray, on_device, unwrapped
from .machine import CUDADriverError, CUDARuntimeError, State
from .runner import Launch

FLUSHING = threading.RLock()
UNASKED_SHARED = 48 * 1024  # bytes that a block may have, unless its kernel has asked for more
MOST_SHARED_KIB = {(8, 0): 163, (9, 0): 227, (10, 0): 227}


class Device:
    def __init__(self, device=None):
        self.id, self._before = State.machine.current if device is None else device, []

    def __enter__(self):
        self._before.append(State.machine.current)
        setDevice(self.id)
        return self

    def __exit__(self, *args):
        setDevice(self._before.pop())

    @property
    def pci_bus_id(self):
        return deviceGetPCIBusId(self.id)

    @property
    def mem_info(self):
        with self:
            return State.machine.memory - State.machine.used[self.id], State.machine.memory

    def synchronize(self):
        with self:
            State.machine.wait(self.id)


def getDeviceCount():
    if not State.machine.visible:
        raise CUDARuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return len(State.machine.visible)


def _require_valid(device):
    if not 0 <= device < getDeviceCount():
        raise CUDARuntimeError("cudaErrorInvalidDevice: invalid device ordinal")


def getDeviceProperties(device):
    _require_valid(device)
    State.machine.events.append(("properties", device))
    major, minor = State.machine.capability
    return {
        "name": f"Emulated sm_{major}{minor}".encode(),
        "uuid": bytes([1 + State.machine.visible[device]]) * 16,
        "major": major,
        "minor": minor,
        "multiProcessorCount": State.machine.processors,
    }


def deviceGetPCIBusId(device):
    return f"0000:{0 if State.machine.slices else State.machine.visible[device]:02x}:00.0"


def getDevice():
    return State.machine.current


def setDevice(device):
    _require_valid(device)
    State.machine.open(device)


def ctxGetCurrent():
    return 1 + State.machine.current if hasattr(State.machine.thread, "device") else 0


def driverGetVersion():
    return 12090


def streamQuery(stream):
    """It returns CUDA's status, and raises nothing."""
    stream = State.machine.all_streams[stream]
    return 700 if stream.device_id in State.machine.faulted else 600 if stream.stuck else 0


def _require_current(device):
    if device != State.machine.current:
        raise CUDARuntimeError(f"cudaErrorInvalidResourceHandle: it belongs to device {device}")


class Stream:
    def __init__(self, null=False, non_blocking=False):
        self.device_id, self.pending, self.ptr, self.stuck = State.machine.current, [], id(self), False
        self._run = 0
        State.machine.open(self.device_id)
        State.machine.all_streams[self.ptr] = self

    def __enter__(self):
        _require_current(self.device_id)
        State.machine.streams.setdefault(self.device_id, []).append(self)
        return self

    def __exit__(self, *args):
        State.machine.streams[self.device_id].pop()

    def flush(self, count):
        with FLUSHING:
            while self._run < count:
                copy, self.pending[self._run] = self.pending[self._run], None
                self._run += 1
                copy()

    @property
    def done(self):
        return streamQuery(self.ptr) == 0

    def synchronize(self):
        State.machine.wait(self.device_id)
        self.flush(len(self.pending))

    def record(self, event=None):
        event = event or Event()
        event.record(self)
        return event

    def wait_event(self, event):
        """The other stream's copies are put off until something waits for this one, unless this one runs kernels."""
        if self in State.machine.streams.get(self.device_id, ()):
            event.finish()
        elif event._mark:
            self.pending.append(functools.partial(event._mark[0].flush, event._mark[1]))


class Event:
    def __init__(self, block=False, disable_timing=False):
        self._device, self._mark, self.time = State.machine.current, None, None

    def record(self, stream=None):
        if stream.device_id != self._device:
            raise CUDARuntimeError("cudaErrorInvalidResourceHandle: the event and the stream are on different devices")
        self._mark, self.time = (stream, len(stream.pending)), time.perf_counter()

    def finish(self):
        if self._mark:
            self._mark[0].flush(self._mark[1])

    def synchronize(self):
        self.finish()


def get_elapsed_time(start_event, end_event):
    return 1000 * (end_event.time - start_event.time)


class MemoryPool:
    def free_all_blocks(self, stream=None):
        State.machine.events.append(("empty the pool", State.machine.current))

    def free_bytes(self):
        return 0


def get_default_memory_pool():
    return MemoryPool()


def _argument(value):
    """CuPy passes Python's numbers in 64 bits."""
    value = {int: np.int64, float: np.float64}.get(type(value), lambda same: same)(value)
    if isinstance(value, ndarray) or (isinstance(value, np.generic) and value.itemsize == 8):
        return unwrapped(value)
    raise TypeError("a launch takes device arrays and 64-bit scalars")


class RawKernel:
    def __init__(self, ptx):
        self._ptx, self._parameters = (
            ptx,
            re.findall(r"\.param \.(\w+)", re.search(r"\.entry[^(]*\((.*?)\)", ptx, re.S)[1]),
        )
        self._static_bytes = sum(map(int, re.findall(r"\.shared \.align \d+ \.b8 [\w$]+\[(\d+)\]", ptx)))
        self._dynamic_bytes = UNASKED_SHARED - self._static_bytes

    @property
    def max_dynamic_shared_size_bytes(self):
        return self._dynamic_bytes

    @max_dynamic_shared_size_bytes.setter
    def max_dynamic_shared_size_bytes(self, size):
        if size + self._static_bytes > 1024 * MOST_SHARED_KIB.get(State.machine.capability, 64):
            raise CUDADriverError("CUDA_ERROR_INVALID_VALUE: invalid argument")
        self._dynamic_bytes = size

    def __call__(self, grid, block, args, **kwargs):
        machine, args = State.machine, [_argument(value) for value in args]
        shared_mem = kwargs.pop("shared_mem", 0)
        assert not kwargs
        if [isinstance(value, np.float64) for value in args] != [kind == "f64" for kind in self._parameters]:
            raise TypeError("a launch takes one argument for each parameter, and of its type")
        fits = 0 < block[0] <= int(re.search(r"\.maxntid (\d+)", self._ptx)[1]) and shared_mem <= self._dynamic_bytes
        if not (0 < grid[0] < 2**31 and fits):
            raise CUDADriverError("CUDA_ERROR_INVALID_VALUE: invalid argument")
        if divmod(int(re.search(r"\.target sm_(\d+)", self._ptx)[1]), 10) > machine.capability:
            raise CUDADriverError("CUDA_ERROR_NO_BINARY_FOR_GPU: no kernel image is available")
        launch = Launch(self._ptx, grid[0], block[0], args, shared_mem)
        machine.events.append(("launch", machine.current))
        if machine.watch:
            machine.watch(launch)
        launch.run()


class RawModule:
    def __init__(self, code=None, *, path=None):
        State.machine.open(State.machine.current)
        if not Path(path).read_bytes().startswith(b"\x7fELF"):
            raise CUDADriverError("CUDA_ERROR_INVALID_IMAGE: device kernel image is invalid")
        self._ptx = Path(path).with_suffix(".ptx").read_text()

    def get_function(self, name):
        if f".entry {name}(" not in self._ptx:
            raise CUDADriverError("CUDA_ERROR_NOT_FOUND: named symbol not found")
        return RawKernel(self._ptx)


def from_dlpack(array):
    with array.exported.device:
        return array.exported


def empty_pinned(shape, dtype=float):
    return np.empty(shape, dtype)


@contextlib.contextmanager
def errstate(*, linalg=None):
    yield


@on_device
def syrk(trans, a, out=None, alpha=1.0, beta=0.0, lower=False):
    if not (a.flags.c_contiguous and out.flags.c_contiguous and a.dtype == out.dtype):
        raise ValueError("CuPy would copy, or misread, these arrays")
    half = np.tri(len(out), dtype=bool) if lower else np.tri(len(out), dtype=bool).T
    out[half] = (alpha * (a.T @ a if trans == "T" else a @ a.T) + beta * out)[half]
    return out


@on_device
def qr(a, mode="reduced"):
    return np.linalg.qr(a, mode)


@on_device
def cholesky(a):
    return np.linalg.cholesky(a)


@on_device
def solve_triangular(a, b, trans=0, lower=False):
    return scipy.linalg.solve_triangular(a, b, trans, lower)
