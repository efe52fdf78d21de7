"""Python source to PTX (Numba) and on to machine code (ptxas).

The driver is given machine code, not PTX, so it may be older than the toolkit. ptxas sees the whole program. A linker
such as nvJitLink makes each division a full call, which takes up to 32 more registers on sm_90.
"""

import re
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from cuda.pathfinder import find_nvidia_binary_utility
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
    ptxas = find_nvidia_binary_utility("ptxas")
    if ptxas is None:
        raise FileNotFoundError("CUDA's assembler, ptxas, is not installed. It comes with gpuirls's CUDA extras.")
    with tempfile.TemporaryDirectory() as folder:
        source, cubin = Path(folder, "kernel.ptx"), Path(folder, "kernel.cubin")
        # Told the block's size, ptxas spills to gain occupancy. It need not know: a block fits at 255 registers a thread.
        source.write_text(re.sub(r"\.maxntid.*", "", ptx))
        command = [ptxas, "--verbose", f"--gpu-name=sm_{capability[0]}{capability[1]}", "-o", str(cubin), str(source)]
        run = subprocess.run(command, capture_output=True, text=True, check=False)
        if run.returncode:
            raise RuntimeError(run.stderr.strip())
        return cubin.read_bytes().hex(), run.stderr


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
