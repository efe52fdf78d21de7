"""Dask: a call whose rows are a Dask collection's is made again on the workers, each with its own partitions.

These decorators only look at the arguments. All that needs Dask is imported when a collection is met.
"""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from gpuirls.sources.lazy import is_dask
from gpuirls.workers.call import Arguments, Call

P = ParamSpec("P")
T = TypeVar("T")


def has_cluster() -> bool:
    """Whether this process has a client, or is a worker."""
    try:
        return "distributed" in sys.modules and sys.modules["distributed"].get_client() is not None
    except ValueError:
        return False


def arguments_by_name(function: Callable[..., object], args: tuple[Any, ...], kwargs: Arguments) -> Arguments:
    names = [
        name for name, own in inspect.signature(function).parameters.items() if own.kind == own.POSITIONAL_OR_KEYWORD
    ]
    if len(args) > len(names) or not kwargs.keys().isdisjoint(names[: len(args)]):
        inspect.signature(function).bind(*args, **kwargs)  # for Python's own TypeError
    return dict(zip(names, args, strict=False)) | kwargs


def over_dask(
    in_order: Callable[[Arguments], bool] = lambda arguments: False, by_row: bool = False
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """A decorator for a model function. Without a cluster, or with `comm`, a collection is read in this process.

    `in_order` says whether the answer depends on the order of the rows. A result that is `by_row` stays on the workers.
    """

    def decorate(model: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(model)
        def dispatched(*args: P.args, **kwargs: P.kwargs) -> T:
            if "distributed" in sys.modules and any(map(is_dask, (*args, *kwargs.values()))):
                arguments = arguments_by_name(model, args, kwargs)
                call = Call.of_model(dispatched, arguments)
                if call and arguments.get("comm") is None and has_cluster():
                    from gpuirls.workers.launch import on_workers

                    return on_workers(call, in_order(arguments), by_row, arguments.get("timeout"))
            return model(*args, **kwargs)

        return dispatched

    return decorate
