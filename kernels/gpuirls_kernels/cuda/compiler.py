"""Python source to PTX (Numba) and on to machine code (ptxas).

The driver is given machine code, not PTX, so it may be older than the toolkit. ptxas sees the whole program. A linker
such as nvJitLink makes each division a full call, which takes up to 32 more registers on sm_90.
"""

import functools
import re
import subprocess
import tempfile
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
from cuda.pathfinder import find_nvidia_binary_utility
from numba import cuda
from numba.cuda import types

from gpuirls_kernels.arguments import flat_kinds
from gpuirls_kernels.code import Code, Kernel
from gpuirls_kernels.cuda import MOST_REGISTERS, Capability, Needs, needs_of
from gpuirls_kernels.cuda.intrinsics import replacements
from gpuirls_kernels.target import Target, argument_types


@functools.cache
def _target(capability: Capability, is_tuned: bool) -> Target:
    return Target(cuda.jit(device=True, forceinline=True), replacements(capability, is_tuned))


def assemble(ptx: str, capability: Capability, needs: Needs) -> tuple[str, str]:
    """The cubin, in hexadecimal, and the assembler's report."""
    if needs.registers < needs.most_registers:
        cubin, log = _run_ptxas(ptx, capability, needs.registers)
        if not re.search(r"\b[1-9]\d* bytes spill", log):
            return cubin, log
    return _run_ptxas(ptx, capability, needs.most_registers)


def _run_ptxas(ptx: str, capability: Capability, registers: int) -> tuple[str, str]:
    ptxas = find_nvidia_binary_utility("ptxas")
    if ptxas is None:
        raise FileNotFoundError("CUDA's assembler, ptxas, is not installed. It comes with gpuirls's CUDA extras.")
    with tempfile.TemporaryDirectory() as folder:
        source, cubin = Path(folder, "kernel.ptx"), Path(folder, "kernel.cubin")
        # Told the block's size, ptxas spills to gain occupancy. It need only know any limit on registers.
        source.write_text(re.sub(r"\.maxntid.*", f".maxnreg {registers}" if registers < MOST_REGISTERS else "", ptx))
        command = [ptxas, "--verbose", f"--gpu-name=sm_{capability[0]}{capability[1]}", "-o", str(cubin), str(source)]
        run = subprocess.run(command, capture_output=True, text=True, check=False)
        if run.returncode:
            raise RuntimeError(run.stderr.strip())
        return cubin.read_bytes().hex(), run.stderr


def _old_numpy_name() -> AbstractContextManager[object]:
    """numba-cuda 0.30 asks for `row_stack` as it first compiles, and NumPy 2.5 has only its newer name."""
    return nullcontext() if hasattr(np, "row_stack") else mock.patch.object(np, "row_stack", np.vstack, create=True)


def translate(code: Code[Kernel], capability: Capability) -> tuple[str, list[str], str]:
    """The kernel's name, its argument types and its PTX."""
    target = _target(capability, is_tuned=code.name.startswith("cuda.tuned."))
    kernel = code.build()
    signature = types.void(*argument_types(types, kernel, code.real))
    # Numba asks the driver for the architecture of every device function, even when it has been told.
    device = SimpleNamespace(compute_capability=capability)
    with mock.patch("numba.cuda.dispatcher.get_current_device", return_value=device), _old_numpy_name():
        ptx, _ = cuda.compile_ptx(target.bind(kernel), signature, cc=capability, launch_bounds=needs_of(code).threads)
    return re.findall(r"\.entry\s+([\w$]+)", ptx)[0], flat_kinds(kernel, code.real), ptx
