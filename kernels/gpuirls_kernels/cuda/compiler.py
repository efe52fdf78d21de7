"""Python source to PTX (Numba) and on to machine code (nvJitLink).

The driver is given machine code, not PTX, so it may be older than the toolkit.
"""

import re
from types import SimpleNamespace
from unittest import mock

from cuda.bindings import nvjitlink
from numba import cuda
from numba.cuda import types

from gpuirls_kernels.arguments import flat_kinds
from gpuirls_kernels.code import Code, Kernel
from gpuirls_kernels.cuda import THREADS, Capability
from gpuirls_kernels.cuda.intrinsics import REPLACEMENTS
from gpuirls_kernels.target import Target, argument_types

_targets: dict[Capability, Target] = {}


def assemble(ptx: str, capability: Capability) -> tuple[str, str]:
    """The cubin, in hexadecimal, and the assembler's report."""
    options = [f"-arch=sm_{capability[0]}{capability[1]}", "-verbose", "-no-cache", "-Xptxas=-v"]
    linker = nvjitlink.create(len(options), options)
    try:
        text = ptx.encode() + b"\0"
        nvjitlink.add_data(linker, nvjitlink.InputType.PTX, text, len(text), "kernel.ptx")
        nvjitlink.complete(linker)
        cubin, log = bytearray(nvjitlink.get_linked_cubin_size(linker)), bytearray(nvjitlink.get_info_log_size(linker))
        nvjitlink.get_linked_cubin(linker, cubin)
        nvjitlink.get_info_log(linker, log)
    finally:
        nvjitlink.destroy(linker)
    return cubin.hex(), log.decode().rstrip("\0")


def translate(code: Code[Kernel], capability: Capability) -> tuple[str, list[str], str]:
    """The kernel's name, its argument types and its PTX."""
    target = _targets.setdefault(capability, Target(cuda.jit(device=True, forceinline=True), REPLACEMENTS))
    kernel = code.build()
    signature = types.void(*argument_types(types, kernel, code.real))
    # Numba asks the driver for the architecture of every device function, even when it has been told.
    device = SimpleNamespace(compute_capability=capability)
    with mock.patch("numba.cuda.dispatcher.get_current_device", return_value=device):
        ptx, _ = cuda.compile_ptx(target.bind(kernel), signature, cc=capability, launch_bounds=THREADS)
    return re.findall(r"\.entry\s+([\w$]+)", ptx)[0], flat_kinds(kernel, code.real), ptx
