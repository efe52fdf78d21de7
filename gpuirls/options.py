"""The options that every model takes."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, TypeAlias, TypedDict

import numpy as np

from gpuirls import resources
from gpuirls.errors import DataError, choice, number, suggestion, whole

# What users pass comes from many libraries, which share no type.
TableLike: TypeAlias = Any  # a matrix, a table, or paths
PerRow: TypeAlias = Any  # an array with a value for each row, or the text of a column or an expression


class Common(TypedDict, total=False):
    formula: str
    data: Any
    intercept: bool
    weights: Any
    freq_weights: Any
    offset: Any
    missing: str | None
    device: str
    comm: Any
    reduce: str
    timeout: float
    tol: float
    max_iter: int | None
    start: Any
    progress: bool
    memory_limit: int | str | None
    checkpoint: str | os.PathLike[str] | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    na_values: Sequence[str]
    keep_default_na: bool
    text_columns: Sequence[str]


@dataclass(frozen=True)
class Reading:
    """What a user may say about a text file. None leaves it to detection."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    na_values: tuple[str, ...] = ()
    keep_default_na: bool = True
    text_columns: tuple[str, ...] = ()

    @classmethod
    def take(cls, given: dict[str, Any]) -> "Reading":
        """Removes the reading options from `given`."""
        own = {field.name: value for field in fields(cls) if (value := given.pop(field.name, None)) is not None}
        if not isinstance(own.get("keep_default_na", True), bool | np.bool_):
            raise DataError(f"keep_default_na must be True or False, not {own['keep_default_na']!r}.")
        for name in ("na_values", "text_columns"):
            words = own.get(name) or ()
            own[name] = (words,) if isinstance(words, str) else tuple(map(str, words))
        if own.get("decimal") is not None:
            choice("decimal", own["decimal"], ".,")
        if own.get("delimiter") in ("tab", "\\t"):
            own["delimiter"] = "\t"
        if own.get("delimiter") is not None and len(own["delimiter"].encode()) != 1:
            raise DataError(f"delimiter must be one character or 'tab', not {own['delimiter']!r}.")
        return cls(**own)


@dataclass(frozen=True)
class Options:
    intercept: bool = True
    weights: Any = None
    freq_weights: Any = None
    offset: Any = None
    missing: str | None = None
    device: str = "auto"
    reduce: str = "tree"
    timeout: float = 1800.0
    tol: float = 1e-8
    max_iter: int = 200
    bounded: bool = False  # the user gave max_iter
    start: np.ndarray | None = None
    progress: bool = True
    memory_limit: int | None = None
    checkpoint: str | None = None
    reading: Reading = Reading()

    @classmethod
    def parse(cls, options: Any) -> "Options":
        for name in options.keys() - Common.__annotations__.keys():
            raise TypeError(f"There is no option {name!r}.{suggestion(name, Common.__annotations__)}")
        given = {name: value for name, value in options.items() if value is not None}
        reading = Reading.take(given)
        own = {name: _CHECKS.get(name, lambda value: value)(value) for name, value in given.items()}
        return cls(
            **{name: value for name, value in own.items() if name in cls.__annotations__},
            reading=reading,
            bounded="max_iter" in own,
        )

    def limit(self, usual: int) -> int:
        """max_iter, for a method whose iterations are cheaper and more numerous than IRLS's."""
        return self.max_iter if self.bounded else usual


def _device(value: Any) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"auto|cpu|cuda(:\d+(,\d+)*)?", value):
        raise DataError(f"device={value!r} is not one of auto, cpu, cuda, or a list such as cuda:0,1.")
    return value


def _start(value: Any) -> np.ndarray:
    try:
        return np.atleast_1d(np.array(value.tolist() if hasattr(value, "tolist") else value, dtype=float))
    except (TypeError, ValueError):
        raise DataError(f"start must be a list of numbers, not {value!r}.") from None


_CHECKS: dict[str, Any] = {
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
