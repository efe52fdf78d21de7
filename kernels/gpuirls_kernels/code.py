"""Names for compiled functions, and the step that turns one Python source into code for one target."""

import dis
import importlib
import inspect
import types
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias


class Code(NamedTuple):
    """A function, named by the factory in this package that builds it.

    A name can be hashed, sent to another rank and looked up in the cache without importing a compiler.
    """

    factory: str
    args: tuple[Any, ...] = ()
    real: str = "f8"  # the element type behind `Real` pointers

    def build(self) -> Callable[..., Any]:
        module, _, name = self.factory.rpartition(".")
        factory = getattr(importlib.import_module(f"{__package__}.{module}"), name)
        return factory(*(arg.build() if isinstance(arg, Code) else arg for arg in self.args))


class Pointer:
    """A kernel argument that is the address of an array's first element, or null."""

    def __getitem__(self, index: Any) -> Any: ...
    def __setitem__(self, index: Any, value: Any) -> None: ...


class F64(Pointer): ...


class I64(Pointer): ...


class I32(Pointer): ...


class Real(Pointer): ...


Params: TypeAlias = tuple[float, float, float, float]

_KINDS = {int: "i8", float: "f8", F64: "*f8", I64: "*i8", I32: "*i4"}


def signature(function: Callable[..., Any], real: str) -> list[str]:
    """A kernel's argument types, read from its annotations; a star marks a pointer."""
    kinds = _KINDS | {Real: f"*{real}"}
    return [kinds[parameter.annotation] for parameter in inspect.signature(function).parameters.values()]


class Target:
    """Copies a function, with everything that it calls compiled for one target.

    `primitives` replaces called functions by name, which is how one source gets a vector exp on the CPU and the
    device library's on a GPU.
    """

    def __init__(self, jit: Callable[[Any], Any], primitives: Mapping[str, Any]) -> None:
        self._jit, self._primitives = jit, primitives
        self._compiled: dict[Any, Any] = {}

    def bind(self, function: Any) -> Callable[..., Any]:
        scope = dict(function.__globals__)
        used = {step.argval for step in dis.get_instructions(function) if step.opname == "LOAD_GLOBAL"}
        scope |= {name: self._callee(scope[name]) for name in sorted(used & scope.keys())}
        cells = tuple(types.CellType(self._callee(cell.cell_contents)) for cell in function.__closure__ or ())
        copy = types.FunctionType(function.__code__, scope, function.__name__, function.__defaults__, cells)
        copy.__qualname__ = function.__name__
        return copy

    def _callee(self, value: Any) -> Any:
        if not isinstance(value, types.FunctionType):
            return value
        chosen = self._primitives.get(value.__name__, value)
        if not isinstance(chosen, types.FunctionType):
            return chosen
        if chosen not in self._compiled:
            self._compiled[chosen] = self._jit(self.bind(chosen))
        return self._compiled[chosen]
