"""Rows are paired by position. pandas users expect them to be paired by index, so a difference gets a warning."""

import sys
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from gpuirls.errors import Warn

if TYPE_CHECKING:
    import pandas as pd


def _indexes(inputs: Mapping[str, object]) -> Iterator[tuple[str, "pd.Index"]]:
    pandas = sys.modules.get("pandas")  # if it is not loaded, nothing here can be one of its objects
    for label, value in inputs.items() if pandas else ():
        assert pandas is not None
        if isinstance(value, pandas.Series | pandas.DataFrame):
            yield label, value.index
        elif isinstance(value, Mapping):
            yield from _indexes({f"column {name!r}": column for name, column in value.items()})


def _is_row_numbers(index: "pd.Index") -> bool:
    return index.equals(sys.modules["pandas"].RangeIndex(len(index)))


def _disagree(first: "pd.Index", second: "pd.Index") -> bool:
    """Whether the two name the same rows in different places."""
    if len(first) != len(second) or first.nlevels != second.nlevels or first.equals(second):
        return False
    shared = first.isin(second)
    # A series made from an array is numbered from 0, and those numbers may meet a filtered table's by chance.
    if _is_row_numbers(first) or _is_row_numbers(second):
        return bool(shared.all() and second.isin(first).all())
    return bool(shared.any())


def warn_of_other_orders(inputs: Mapping[str, object], warn: Warn) -> None:
    """`inputs` holds the table or matrix, and then whatever has a value for each of its rows, by the user's names."""
    indexed = list(_indexes(inputs))
    for label, index in indexed[1:]:
        first_label, first = indexed[0]
        if _disagree(first, index):
            warn(
                UserWarning(
                    f"The index of {label} is not in the order of the index of {first_label}, and rows are paired by "
                    "position. To pair them by index, use .reindex() first; to keep them as they are, .to_numpy()."
                )
            )
