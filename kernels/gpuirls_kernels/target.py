"""The step that turns one Python source into code for one target, the CPU or CUDA."""

import dis
import types
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from llvmlite import ir

from gpuirls_kernels import primitives
from gpuirls_kernels.arguments import map_signature
from gpuirls_kernels.code import Kernel, Precision

# Numba publishes no types, and numba-cuda has its own copy of each of Numba's modules.
Numba: TypeAlias = Any
Replacements: TypeAlias = Mapping[Callable[..., object], Numba]


class Target:
    """Copies a function, with everything that it calls compiled by `jit`.

    A called function that is among the `replacements` gives way to the target's own. That is how one source gets a
    vector exp on the CPU and the device library's on a GPU.
    """

    def __init__(self, jit: Callable[[types.FunctionType], Numba], replacements: Replacements) -> None:
        self._jit, self._replacements = jit, replacements
        self._compiled: dict[types.FunctionType, Numba] = {}

    def bind(self, function: Callable[..., object]) -> types.FunctionType:
        assert isinstance(function, types.FunctionType)
        scope = dict(function.__globals__)
        used = {step.argval for step in dis.get_instructions(function) if step.opname == "LOAD_GLOBAL"}
        scope |= {name: self._callee(scope[name]) for name in sorted(used & scope.keys())}
        cells = tuple(types.CellType(self._callee(cell.cell_contents)) for cell in function.__closure__ or ())
        copy = types.FunctionType(function.__code__, scope, function.__name__, function.__defaults__, cells)
        copy.__qualname__, copy.__annotations__ = function.__name__, function.__annotations__
        return copy

    def _callee(self, value: object) -> object:
        if not isinstance(value, types.FunctionType):
            return value
        chosen = self._replacements.get(value, value)
        if not isinstance(chosen, types.FunctionType):  # an intrinsic, which needs no compiling
            return chosen
        if chosen not in self._compiled:
            self._compiled[chosen] = self._jit(self.bind(chosen))
        return self._compiled[chosen]


def argument_types(numba_types: Numba, kernel: Kernel, real: Precision) -> list[Numba]:
    scalars = {"f8": numba_types.float64, "f4": numba_types.float32, "i8": numba_types.int64, "i4": numba_types.int32}

    def leaf(kind: str) -> Numba:
        return numba_types.CPointer(scalars[kind[1:]]) if kind.startswith("*") else scalars[kind]

    return map_signature(kernel, real, leaf, numba_types.BaseTuple.from_types)


def shared_intrinsics(numba_types: Numba, intrinsic: Callable[[Numba], Numba]) -> Replacements:
    """Those whose LLVM is the same for both targets."""

    def is_null(typing_context: Numba, pointer: Numba) -> Numba:
        def emit(context: Numba, builder: Numba, signature: Numba, args: Numba) -> Numba:
            address = builder.ptrtoint(args[0], ir.IntType(64))
            return builder.icmp_unsigned("==", address, address.type(0))

        return numba_types.boolean(pointer), emit

    def advance(typing_context: Numba, pointer: Numba, elements: Numba) -> Numba:
        def emit(context: Numba, builder: Numba, signature: Numba, args: Numba) -> Numba:
            return builder.gep(args[0], [args[1]])

        return pointer(pointer, numba_types.int64), emit

    return {primitives.is_null: intrinsic(is_null), primitives.advance: intrinsic(advance)}
