"""CPU kernels: `load` gives a callable that releases the GIL."""

import ctypes
import functools
import os
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from gpuirls_kernels import cache
from gpuirls_kernels.code import Code

BLOCK = 256  # the most rows that a thread holds at once
# The lines of a thread's work area. Scalars are summed by position, which vectorizes as it stands. The constant lines
# stand in for absent vectors; they lie outside the written ones, or LLVM's overlap test would choose the scalar loop.
ZEROS, ONES, ETA, SCORE, CURVATURE, SUMS = (line * BLOCK for line in range(6))
ENTRY = "kernel"
_C_TYPES = {"i8": ctypes.c_int64, "f8": ctypes.c_double}


@functools.cache
def processor() -> tuple[str, str]:
    """The processor's name and features. NUMBA_CPU_NAME and NUMBA_CPU_FEATURES override them, as in Numba."""
    name = os.environ.get("NUMBA_CPU_NAME")
    if name:
        return name, os.environ.get("NUMBA_CPU_FEATURES", "")
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


@functools.cache
def vector_lanes() -> int:
    return 8 if "+avx512f" in processor()[1].split(",") else 4


def machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    name, features = processor()
    return target.create_target_machine(name, features, opt=3, reloc="pic", codemodel="jitdefault", jit=True)


class Kernel:
    def __init__(self, code: Code) -> None:
        def make() -> bytes:
            from gpuirls_kernels.cpu.compiler import compile_object

            return compile_object(code)

        header, _, content = cache.fetch(("cpu", code, processor(), llvm.llvm_version_info), make).partition(b"\n")
        kinds = header.decode().split()
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(content))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address(ENTRY)
        self._call = ctypes.CFUNCTYPE(None, *(_C_TYPES.get(kind, ctypes.c_void_p) for kind in kinds))(self.address)

    def __call__(self, *args: Any) -> None:
        self._call(*[arg.ctypes.data if isinstance(arg, np.ndarray) else arg for arg in args])


_loaded: dict[Code, Kernel] = {}


def load(code: Code) -> Kernel:
    # setdefault keeps one winner alive when threads race: callers hold bare addresses.
    return _loaded.get(code) or _loaded.setdefault(code, Kernel(code))
