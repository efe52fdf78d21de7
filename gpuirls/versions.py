"""The hardware and libraries at hand, for `doctor` and the benchmarks."""

import contextlib
import importlib.metadata
import platform
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import TypedDict

from gpuirls import resources
from gpuirls._version import __version__


def packages(names: Iterable[str]) -> dict[str, str]:
    """The versions of gpuirls, of Python, and of those of the named packages that are installed."""
    found = {"gpuirls": __version__, "python": platform.python_version()}
    for name in names:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    return found


class Host(TypedDict):
    """What a fit on the CPU would have to work with."""

    processor: str
    threads: int
    memory: str


def _processor_name() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.split(":")[1].strip()
    return platform.processor() or platform.machine()


def processor() -> Host:
    from gpuirls_kernels import cpu  # spares `gpuirls --help` the import of LLVM

    compiler_target = cpu.processor()[0]
    return Host(
        processor=f"{_processor_name()} ({compiler_target})",
        threads=resources.threads([resources.cores()]),
        memory=resources.format_bytes(resources.memory()),
    )


@contextlib.contextmanager
def nvml() -> Iterator[ModuleType]:
    """The started pynvml module. It raises ImportError, or NVML's own error where there is no driver."""
    import pynvml  # optional

    pynvml.nvmlInit()
    try:
        yield pynvml
    finally:
        pynvml.nvmlShutdown()


def _describe_driver(library: ModuleType) -> str:
    cuda = library.nvmlSystemGetCudaDriverVersion()  # 1000 major + 10 minor
    major, minor = cuda // 1000, cuda % 1000 // 10
    return f"driver {library.nvmlSystemGetDriverVersion()}, for CUDA up to {major}.{minor}"


def _describe_gpu(library: ModuleType, index: int) -> str:
    """By its PCI address, since NVML and CUDA number GPUs in different orders."""
    handle = library.nvmlDeviceGetHandleByIndex(index)
    major, minor = library.nvmlDeviceGetCudaComputeCapability(handle)
    text = f"{library.nvmlDeviceGetPciInfo(handle).busId}: {library.nvmlDeviceGetName(handle)}, sm_{major}{minor}"
    try:
        memory = library.nvmlDeviceGetMemoryInfo(handle)
    except library.NVMLError:  # a container that has a MIG slice may not ask about the whole card
        return f"{text}, whose memory is not shown"
    return f"{text}, {resources.format_bytes(memory.free)} free of {resources.format_bytes(memory.total)}"


def gpus() -> list[str]:
    """The driver, and then each GPU of this node, whether or not this process may use it."""
    with nvml() as library:
        driver = _describe_driver(library)
        return [driver, *(_describe_gpu(library, index) for index in range(library.nvmlDeviceGetCount()))]
