"""Python source to an object file that needs nothing but the C maths library."""

from types import FunctionType

import llvmlite.binding as llvm
import numba
from numba import types
from numba.extending import intrinsic

from gpuirls_kernels.arguments import flat_kinds
from gpuirls_kernels.code import Code, Kernel
from gpuirls_kernels.cpu import ENTRY, elementary, intrinsics, machine
from gpuirls_kernels.rows import Predictors
from gpuirls_kernels.target import Numba, Target, argument_types, shared_intrinsics

# Of the fast-math flags only fused multiply-add is allowed. The others would delete the checks for NaN.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def _jit(function: FunctionType) -> Numba:
    """LLVM optimizes a callee before it inlines it, and a loop over K that it has met with K unknown no longer unrolls
    whole. So Numba itself inlines the functions of K predictors."""
    inline = "always" if Predictors in function.__annotations__.values() else "never"
    return numba.njit(forceinline=True, inline=inline, **_OPTIONS)(function)


_TARGET = Target(_jit, {**shared_intrinsics(types, intrinsic), **intrinsics.REPLACEMENTS, **elementary.REPLACEMENTS})
_LLVM_TYPES = {"i8": "i64", "f8": "double"}


def _c_entry(inner: str, kinds: list[str]) -> str:
    """A C function round Numba's, whose first two arguments receive a result and an exception: kernels have neither."""
    arguments = ", ".join(f"{_LLVM_TYPES.get(kind, 'ptr')} %a{index}" for index, kind in enumerate(kinds))
    return f"""
        declare i32 @"{inner}"(ptr, ptr, {arguments})
        define void @{ENTRY}({arguments}) {{
            %result = alloca ptr
            %exception = alloca ptr
            call i32 @"{inner}"(ptr %result, ptr %exception, {arguments})
            ret void
        }}"""


def lowered(code: Code[Kernel]) -> llvm.ModuleRef:
    kernel = code.build()
    kinds, signature = flat_kinds(kernel, code.real), tuple(argument_types(types, kernel, code.real))
    compiled = numba.njit(types.void(*signature), **_OPTIONS)(_TARGET.bind(kernel)).overloads[signature]
    module = llvm.parse_assembly(compiled.library.get_llvm_str())
    module.link_in(llvm.parse_assembly(_c_entry(compiled.fndesc.llvm_func_name, kinds)))
    # A cached object is loaded without Numba, so a call into its runtime would crash the next process.
    for callee in module.functions:
        if callee.is_declaration and callee.name.startswith(("numba", "NRT", "Py")):
            raise RuntimeError(f"{code} calls {callee.name}, which a kernel may not")
    return module


def compile_object(code: Code[Kernel]) -> bytes:
    """A line with the kinds of the entry's arguments, then the object file."""
    return " ".join(flat_kinds(code.build(), code.real)).encode() + b"\n" + machine().emit_object(lowered(code))
