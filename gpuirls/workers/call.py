"""A call to be made on the workers: its function, its arguments, and which of those have a value for each row."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from gpuirls.design.banded import Banded
from gpuirls.design.syntax import mentioned
from gpuirls.errors import callers_variables
from gpuirls.options import PerRow, TableLike
from gpuirls.sources.lazy import is_dask, is_lazy

Arguments: TypeAlias = dict[str, Any]

_MATRICES = ("X", "A", "counts", "x")  # what models call the argument that holds a matrix, or else the formula
_RESPONSES = ("y", "Y", "b", "x")  # and the one that then holds the table
_KEYS = ("groups", "absorb", "by")  # each may be several arrays
_VECTORS = (
    *_RESPONSES,
    "weights",
    "freq_weights",
    "offset",
    "event",
    "upper",
    "time",
    "folds",
    "transform",
    "inflation",
    *_KEYS,
)
_ALL_OTHER_COLUMNS = re.compile(r"(?<![\w.)\]])\.(?![\w.])")  # a formula's dot


def _arrays_in(name: str, value: PerRow) -> Iterator[PerRow]:
    if isinstance(value, Banded):
        yield from [value] if any(diagonal.ndim for diagonal in value.diagonals) else []
    elif isinstance(value, Mapping):
        yield from (own for own in value.values() if not isinstance(own, str))
    elif name in _KEYS and isinstance(value, list | tuple) and all(isinstance(own, Sized) for own in value):
        are_labels = all(isinstance(own, str) for own in value) and len(set(value)) < len(value)
        yield from [value] if are_labels else (own for own in value if not isinstance(own, str))
    elif not isinstance(value, str) and (len(value.shape) if hasattr(value, "ndim") else isinstance(value, Sized)):
        yield value


def _texts_in(value: PerRow) -> list[str]:
    items = value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else [value]
    return [item for item in items if isinstance(item, str)]


@dataclass(frozen=True)
class Call:
    function: Callable[..., Any]
    arguments: Arguments
    table: TableLike  # the Dask frame or array whose partitions say where the work goes
    # Whatever else has a value for each row, under its option's name. It is somewhere inside the arguments.
    vectors: list[tuple[str, PerRow]]
    texts: list[str]  # all that may name a column
    uses_all_columns: bool
    variables: dict[str, object] = field(default_factory=dict)  # the caller's, that the texts mention

    @classmethod
    def of(
        cls,
        function: Callable[..., Any],
        arguments: Arguments,
        table: TableLike,
        formula: str | None,
        options: Iterable[tuple[str, PerRow]],
    ) -> "Call":
        """`options` may hold arrays or name columns."""
        options = [(name, value) for name, value in options if value is not table]
        vectors = {id(array): (name, array) for name, value in options for array in _arrays_in(name, value)}
        texts = [formula or "", *(text for _, value in options for text in _texts_in(value))]
        uses_all = formula is None or not is_lazy(table) or any(map(_ALL_OTHER_COLUMNS.search, texts))
        return cls(function, arguments, table, list(vectors.values()), texts, bool(uses_all))

    @classmethod
    def of_model(cls, model: Callable[..., Any], arguments: Arguments) -> "Call | None":
        """None unless its table or its matrix is Dask's."""
        first = next((arguments[name] for name in _MATRICES if name in arguments), None)
        formula = arguments.get("formula", first if isinstance(first, str) else None)
        second = next((arguments[name] for name in _RESPONSES if name in arguments), None)
        table = first if formula is None else arguments.get("data", second)
        if not is_dask(table) or not isinstance(formula, str | None):
            return None
        call, scope = cls.of(model, arguments, table, formula, per_row_options(arguments)), callers_variables()
        names = {word.partition(".")[0] for word in mentioned(*call.texts)} - set(getattr(table, "columns", ()))
        return replace(call, variables={name: scope[name] for name in names if name in scope})

    def used_columns(self) -> TableLike:
        """The table without the columns that nothing names, which Dask then never computes."""
        if self.uses_all_columns:
            return self.table
        everything = " ".join(self.texts)
        named = [name for name in self.table.columns if re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", everything)]
        if len(named) == len(self.table.columns) or not self.table.columns.is_unique:
            return self.table
        return self.table[named or list(self.table.columns[:1])]


def per_row_options(arguments: Arguments) -> list[tuple[str, PerRow]]:
    return [(name, value) for name, value in arguments.items() if name in _VECTORS]
