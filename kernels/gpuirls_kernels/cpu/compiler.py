"""Python source to an object file that needs nothing but the C maths library."""

import llvmlite.binding as llvm
import numba
from numba import types
from numba.extending import intrinsic

from gpuirls_kernels.code import Code, Target, signature
from gpuirls_kernels.cpu import ENTRY, elementary, machine
from gpuirls_kernels.ir import common, numba_types

# Not fastmath, which deletes NaN checks: only fused multiply-add.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_TARGET = Target(
    numba.njit(forceinline=True, **_OPTIONS),
    {name: intrinsic(function) for name, function in common(types).items()} | elementary.PRIMITIVES,
)


def _c_entry(inner: str, kinds: list[str]) -> str:
    """A C function round Numba's, whose first two arguments receive a result and an exception: kernels have neither."""
    args = ", ".join(f"{ {'i8': 'i64', 'f8': 'double'}.get(kind, 'ptr') } %a{i}" for i, kind in enumerate(kinds))
    return f"""
        declare i32 @"{inner}"(ptr, ptr, {args})
        define void @{ENTRY}({args}) {{
            %result = alloca ptr
            %exception = alloca ptr
            call i32 @"{inner}"(ptr %result, ptr %exception, {args})
            ret void
        }}"""


def compile_object(code: Code) -> bytes:
    """A line with the entry's argument types, then the object file."""
    function = code.build()
    kinds = signature(function, code.real)
    args = tuple(numba_types(types, kinds))
    compiled = numba.njit(types.void(*args), **_OPTIONS)(_TARGET.bind(function)).overloads[args]
    module = llvm.parse_assembly(compiled.library.get_llvm_str())
    module.link_in(llvm.parse_assembly(_c_entry(compiled.fndesc.llvm_func_name, kinds)))
    # A cached object is loaded without Numba, so a call into its runtime would crash the next process.
    for callee in module.functions:
        if callee.is_declaration and callee.name.startswith(("numba", "NRT", "Py")):
            raise RuntimeError(f"{code} calls {callee.name}, which a kernel may not")
    return " ".join(kinds).encode() + b"\n" + machine().emit_object(module)
