"""A GPU node without a GPU: CuPy and NCCL are swapped for stand-ins, and launches run the kernels' PTX on the CPU.

`python -m tests.emulator SCRIPT ...` runs a script on it.
"""

import contextlib
import sys
from collections import Counter
from importlib.machinery import ModuleSpec
from types import ModuleType
from unittest import mock

import numpy as np

from . import arrays, cupy, nccl
from .machine import CUDADriverError, CUDARuntimeError, Machine, OutOfMemoryError, State

UFUNCS = ("exp", "log", "sqrt", "abs", "sign", "maximum", "minimum", "isfinite", "matmul")


def _named(source, *names):
    return {name: getattr(source, name) for name in names}


API = {
    "cupy": _named(arrays, "ndarray", "asarray", "empty", "zeros", "ones", "eye")
    | _named(cupy, "RawModule", "RawKernel", "from_dlpack", "get_default_memory_pool")
    | {name: arrays.on_device(function) for name, function in arrays.FUNCTIONS.items()}
    | {name: arrays.on_device(getattr(np, name)) for name in UFUNCS}
    | {"__version__": "emulated"},
    "cupy.cuda": _named(cupy, "Device", "Stream", "Event", "MemoryPool", "get_elapsed_time"),
    "cupy.cuda.runtime": {"CUDARuntimeError": CUDARuntimeError} | _named(
        cupy, "getDeviceCount", "getDeviceProperties", "deviceGetPCIBusId", "getDevice", "setDevice", "streamQuery",
        "driverGetVersion",
    ),
    "cupy.cuda.driver": {"CUDADriverError": CUDADriverError} | _named(cupy, "ctxGetCurrent"),
    "cupy.cuda.memory": {"OutOfMemoryError": OutOfMemoryError},
    "cupy.cuda.nccl": _named(
        nccl, "available", "NCCL_FLOAT64", "NCCL_SUM", "NcclError", "NcclCommunicator", "get_version", "get_unique_id",
        "groupStart", "groupEnd",
    ),
    "cupy.cublas": _named(cupy, "syrk"),
    "cupy.linalg": _named(cupy, "qr", "cholesky"),
    "cupyx": _named(cupy, "empty_pinned", "errstate"),
    "cupyx.scipy": {},
    "cupyx.scipy.linalg": _named(cupy, "solve_triangular"),
}  # fmt: skip


def _forget_devices():
    from gpuirls.backends.cuda import runtime
    from gpuirls.comm import nccl

    runtime.gpu.cache_clear()
    runtime.card.cache_clear()
    nccl._groups.clear()


def _recorded_apart(trial):
    """A tuned kernel's trial happens only if the cache has no verdict, so it is one event, and adds to no count."""

    def run(gpu, *arguments):
        machine = State.machine
        record = {name: getattr(machine, name) for name in ("events", "moved", "allocations", "watch")}
        vars(machine).update(events=[], moved=Counter(), allocations=[], watch=None)
        try:
            return trial(gpu, *arguments)
        finally:
            vars(machine).update(record)
            machine.events.append(("trial", gpu.index))

    return run


@contextlib.contextmanager
def emulated(devices=1, **settings):
    from gpuirls.backends.cuda import verification

    modules = {name: ModuleType(name) for name in API}
    for name, module in modules.items():
        vars(module).update(API[name], __spec__=ModuleSpec(name, None))
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(modules[parent], child, module)
    real = {name: sys.modules.get(name) for name in modules}
    State.machine = Machine(**{"visible": tuple(range(devices))} | settings)
    sys.modules.update(modules)
    _forget_devices()
    machine = State.machine
    try:
        with (  # an emulated GPU is a million times slower
            mock.patch("gpuirls.backends.cuda.tuning.TRIAL_BYTES", 2**16),
            mock.patch.object(verification, "CELLS_A_PROCESSOR", 1000),
            mock.patch.object(verification, "_agrees", _recorded_apart(verification._agrees)),
        ):
            yield machine
    finally:
        machine.unblock.set()
        _forget_devices()
        for name, module in real.items():
            sys.modules.pop(name) if module is None else sys.modules.update({name: module})
