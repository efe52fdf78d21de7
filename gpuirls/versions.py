"""The hardware and libraries at hand, for `doctor` and the benchmarks."""

import contextlib
import importlib.metadata
import platform
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from gpuirls import resources
from gpuirls._version import __version__


def packages(names: Iterable[str]) -> dict[str, str]:
    found = {"gpuirls": __version__, "python": platform.python_version()}
    for name in names:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    return found


def processor() -> dict[str, Any]:
    from gpuirls_kernels import cpu

    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        name = (
            next(line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith("model name"))
            .split(":")[1]
            .strip()
        )
    return {
        "processor": f"{name} ({cpu.processor()[0]})",
        "threads": resources.threads([resources.cores()]),
        "memory": resources.format_bytes(resources.memory()),
    }


@contextlib.contextmanager
def nvml() -> Iterator[Any]:
    """The started pynvml module. It raises ImportError, or NVML's own error where there is no driver."""
    import pynvml

    pynvml.nvmlInit()
    try:
        yield pynvml
    finally:
        pynvml.nvmlShutdown()


def gpus() -> list[str]:
    """The driver, and then each GPU of this node, whether or not this process may use it."""
    with nvml() as library:
        cuda = library.nvmlSystemGetCudaDriverVersion()
        lines = [f"driver {library.nvmlSystemGetDriverVersion()}, for CUDA up to {cuda // 1000}.{cuda % 1000 // 10}"]
        for index in range(library.nvmlDeviceGetCount()):
            handle = library.nvmlDeviceGetHandleByIndex(index)
            major, minor = library.nvmlDeviceGetCudaComputeCapability(handle)
            memory = library.nvmlDeviceGetMemoryInfo(handle)
            free = f"{resources.format_bytes(memory.free)} free of {resources.format_bytes(memory.total)}"
            lines.append(f"{index}: {library.nvmlDeviceGetName(handle)}, sm_{major}{minor}, {free}")
    return lines
