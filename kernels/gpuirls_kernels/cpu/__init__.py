"""CPU kernels. `load` gives a callable that releases the GIL."""

import ctypes
import functools
import os
from collections.abc import Iterable

import llvmlite.binding as llvm
import numpy as np

from gpuirls_kernels import cache
from gpuirls_kernels.arguments import flatten
from gpuirls_kernels.code import Code, Kernel

ENTRY = "kernel"  # the C function in every object file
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
    """The doubles in a vector register."""
    return 8 if "+avx512f" in processor()[1].split(",") else 4


def machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    name, features = processor()
    return target.create_target_machine(name, features, opt=3, reloc="pic", codemodel="jitdefault", jit=True)


def as_numbers(arguments: Iterable[object]) -> list[object]:
    """Arguments as machine code takes them: flat, with an address for each array. The caller keeps the arrays alive."""
    return [each.ctypes.data if isinstance(each, np.ndarray) else each for each in flatten(arguments)]


def _key(code: Code[Kernel]) -> object:
    return "cpu", code, processor(), llvm.llvm_version_info


def is_compiled(code: Code[Kernel]) -> bool:
    return code in _loaded or cache.holds(_key(code))


def is_untouched() -> bool:
    """Whether this process has yet to load a kernel."""
    return not _loaded


class Loaded:
    """A kernel's machine code, in this process."""

    def __init__(self, code: Code[Kernel]) -> None:
        def make() -> bytes:
            with cache.collector_paused():
                from gpuirls_kernels.cpu.compiler import compile_object  # Numba takes long to import

                return compile_object(code)

        header, _, content = cache.fetch(_key(code), make).partition(b"\n")
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(content))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address(ENTRY)
        c_types = (_C_TYPES.get(kind, ctypes.c_void_p) for kind in header.decode().split())
        self.call_with_numbers = ctypes.CFUNCTYPE(None, *c_types)(self.address)

    def __call__(self, *arguments: object) -> None:
        self.call_with_numbers(*as_numbers(arguments))


_loaded: dict[Code[Kernel], Loaded] = {}


def load(code: Code[Kernel]) -> Loaded:
    # setdefault keeps one winner alive when threads race: callers hold bare addresses.
    return _loaded.get(code) or _loaded.setdefault(code, Loaded(code))
