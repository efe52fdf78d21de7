"""Names for compiled functions.

A kernel or a row function is a closure that a factory specializes, as in `glm.fit("poisson", "log")`. Calling a
factory builds nothing: it gives a `Code`, which can be hashed, sent to another rank and looked up in the disk cache.
No module that holds a factory imports Numba, so a process whose kernels are all cached never loads the compiler.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Generic, Literal, NamedTuple, ParamSpec, TypeAlias, TypeVar, cast

Built = TypeVar("Built", covariant=True)
Arguments = ParamSpec("Arguments")
Precision: TypeAlias = Literal["f8", "f4"]
Kernel: TypeAlias = Callable[..., None]


class Code(NamedTuple, Generic[Built]):
    factory: Callable[..., object]
    args: tuple[Hashable, ...] = ()
    real: Precision = "f8"  # the element type behind the kernel's `Real` pointers

    def build(self) -> Built:
        return cast(Built, _build(self.factory, self.args))

    def with_real(self, real: Precision) -> "Code[Built]":
        return Code(self.factory, self.args, real)

    @property
    def name(self) -> str:
        """As in "cuda.fused.sweep"."""
        return f"{self.factory.__module__.partition('.')[2]}.{self.factory.__name__}"

    def __repr__(self) -> str:
        """The same in every process, as the disk cache's key must be."""
        return f"{self.name}({', '.join(map(repr, self.args))}) in {self.real}"


@functools.cache
def _build(named: Callable[..., object], args: tuple[Hashable, ...]) -> object:
    return vars(named)["__wrapped__"](*args)


def factory(build: Callable[Arguments, Built]) -> Callable[Arguments, Code[Built]]:
    """Makes a call of `build` give a `Code` for its result."""
    order = build.__code__.co_varnames[: build.__code__.co_argcount]

    @functools.wraps(build)
    def named(*args: Arguments.args, **keywords: Arguments.kwargs) -> Code[Built]:
        return Code(named, (*args, *(keywords[name] for name in order[len(args) :])) if keywords else args)

    return named
