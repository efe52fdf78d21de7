"""The options that every model takes: `Common` as the user gives them, and `Options` once they are checked.

`option_docs.py` says what each means.
"""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from gpuirls import resources
from gpuirls.arrays import from_any_memory
from gpuirls.errors import DataError, choice, number, suggestion, warn, whole
from gpuirls.ranks import DEFAULT_TIMEOUT

if TYPE_CHECKING:
    from mpi4py import MPI

# What users pass comes from many libraries, which share no type.
TableLike: TypeAlias = Any  # a matrix, a table, or paths
PerRow: TypeAlias = Any  # an array with a value for each row, or the text of a column or an expression


class Common(TypedDict, total=False):
    """A model's `**options`. To give None is to leave the option out."""

    formula: str
    data: TableLike
    intercept: bool
    weights: PerRow
    freq_weights: PerRow
    offset: PerRow
    missing: str | None
    device: str
    comm: "MPI.Comm | None"
    reduce: str
    timeout: float
    tol: float
    max_iter: int | None
    start: ArrayLike | Mapping[str, float] | None  # only nls takes a mapping
    progress: bool
    memory_limit: int | str | None
    checkpoint: str | os.PathLike[str] | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    na_values: Sequence[str | float]
    keep_default_na: bool
    text_columns: Sequence[str]


COMMON_NAMES = tuple(Common.__annotations__)
PLACEMENT_NAMES = ("device", "comm", "reduce", "timeout", "progress", "memory_limit")  # where and how a fit runs
REFIT_NAMES = (*PLACEMENT_NAMES, "tol", "max_iter")  # that a fit hands on to its refits


@dataclass(frozen=True)
class Reading:
    """What a user may say about how to read a table. None leaves it to detection."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    na_values: tuple[str, ...] = ()
    keep_default_na: bool = True
    text_columns: tuple[str, ...] = ()

    @classmethod
    def take(cls, given: dict[str, Any]) -> "Reading":
        """Removes the reading options from `given`."""
        if given.keys().isdisjoint(cls.__annotations__):
            return cls()
        own = {field.name: given.pop(field.name, None) for field in fields(cls)}
        return cls(
            keep_default_na=_keep_default_na(own["keep_default_na"]),
            na_values=_words("na_values", own["na_values"]),
            text_columns=_words("text_columns", own["text_columns"]),
            decimal=None if own["decimal"] is None else choice("decimal", own["decimal"], (".", ",")),
            delimiter=_delimiter(own["delimiter"]),
            encoding=own["encoding"],
        )


@dataclass(frozen=True)
class Options:
    """The common options, checked and with their defaults. `formula`, `data` and `comm` are read elsewhere."""

    intercept: bool = True
    weights: PerRow = None
    freq_weights: PerRow = None
    offset: PerRow = None
    missing: str | None = None
    device: str = "auto"
    reduce: str = "tree"
    timeout: float = DEFAULT_TIMEOUT
    tol: float = 1e-8
    max_iter: int = 200
    bounded: bool = False  # the user gave max_iter
    start: np.ndarray | None = None
    progress: bool = True
    memory_limit: int | None = None
    checkpoint: str | None = None
    reading: Reading = Reading()

    @classmethod
    def parse(cls, options: Mapping[str, Any]) -> "Options":
        for name in options:
            if name not in COMMON_NAMES:
                raise TypeError(f"There is no option {name!r}.{suggestion(name, COMMON_NAMES)}")
        given = {name: value for name, value in options.items() if value is not None}
        reading = Reading.take(given)
        checked: dict[str, Any] = {}
        for name, value in given.items():
            if name in _CHECKS:
                checked[name] = _CHECKS[name](value)
            elif name not in ("formula", "data", "comm"):
                checked[name] = value
        return cls(**checked, reading=reading, bounded="max_iter" in given)

    def limit(self, usual: int) -> int:
        """max_iter, for a method whose iterations are cheaper and more numerous than IRLS's."""
        return self.max_iter if self.bounded else usual


def _keep_default_na(value: object) -> bool:
    if value is None:
        return True
    if not isinstance(value, bool | np.bool_):
        raise DataError(f"keep_default_na must be True or False, not {value!r}.")
    return bool(value)


def _words(option: str, value: str | float | Iterable[object] | None) -> tuple[str, ...]:
    if option == "na_values" and isinstance(value, Mapping) and value:  # pandas' form, whose keys are no gaps
        warn(UserWarning("na_values takes one list for all columns, and not a dict. These values are not applied."))
    if isinstance(value, str) or not isinstance(value, Iterable):
        return () if value in (None, "") or value is False else (str(value),)
    return tuple(map(str, value))


def _delimiter(value: str | None) -> str | None:
    if value in ("tab", "\\t"):  # a tab itself is hard to type in a shell
        return "\t"
    if value is not None and len(value.encode()) != 1:
        raise DataError(f"delimiter must be one character or 'tab', not {value!r}.")
    return value


def _device(value: object) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"auto|cpu|cuda(:\d+(,\d+)*)?", value):
        raise DataError(f"device={value!r} is not one of auto, cpu, cuda, or a list such as cuda:0,1.")
    return value


def _start(value: object) -> np.ndarray:
    try:
        return np.atleast_1d(np.array(from_any_memory(value), dtype=float))
    except (TypeError, ValueError):
        raise DataError(f"start must be a list of numbers, not {value!r}.") from None


# Each takes what the user gave, and returns what `Options` holds.
_CHECKS: dict[str, Callable[[Any], object]] = {
    "missing": lambda value: choice("missing", value, ("drop", "raise")),
    "device": _device,
    "reduce": lambda value: choice("reduce", value, ("tree", "native")),
    "timeout": lambda value: number("timeout", value),
    "tol": lambda value: number("tol", value, below=1),
    "max_iter": lambda value: whole("max_iter", value),
    "start": _start,
    "memory_limit": resources.parse_bytes,
    "checkpoint": os.fspath,
}
