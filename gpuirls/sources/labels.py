"""Columns of labels, held as pandas categoricals. `ordered` means here that the column's type lists its levels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gpuirls.sources.column_cache import Column

# What the labels alone do not say goes in their index's name, which survives slicing and pickling.
_MERELY_SORTED = "sorted"  # by a type that calls them unordered, as astype("category") does
_PYTHON_DATES = "dates"  # the user's table holds them as objects, and the user's functions expect those
_MOST_RANKED = 1000  # levels. More are no scale, so nothing asks whether their order is meant.


def categorical(values: "np.ndarray | pd.Series | pd.Categorical") -> pd.Categorical:
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return values.array if isinstance(values, pd.Series) else values
    codes, labels = pd.factorize(values)
    is_zoned = isinstance(labels.dtype, pd.DatetimeTZDtype)
    return pd.Categorical.from_codes(codes, pd.Index(labels if is_zoned else np.asarray(labels)), validate=False)


def relabelled(codes: np.ndarray, labels: Sequence[object], ordered: bool = False) -> pd.Categorical:
    """`labels` may repeat, and None marks a gap, as does the code -1."""
    merged, unique = pd.factorize(pd.Index(labels))
    merged_codes = np.append(merged, -1).astype(np.int32).take(codes)
    return pd.Categorical.from_codes(merged_codes, unique, ordered, validate=False)


def as_listed(values: pd.Categorical) -> pd.Categorical:
    """A column of the user's categorical type, whose levels keep their order whether or not it calls them ordered."""
    levels = values.categories
    if not values.ordered and len(levels) <= _MOST_RANKED and levels.is_monotonic_increasing:
        return pd.Categorical.from_codes(values.codes, levels.rename(_MERELY_SORTED), ordered=True, validate=False)
    return values.as_ordered()


def as_python_dates(values: pd.Categorical) -> pd.Categorical:
    return pd.Categorical.from_codes(values.codes, values.categories.rename(_PYTHON_DATES), validate=False)


def holds_python_dates(column: Column) -> bool:
    return isinstance(column, pd.Categorical) and column.categories.name == _PYTHON_DATES


def is_ranked(values: pd.Categorical) -> bool:
    """Whether someone chose the order of its levels."""
    return bool(values.ordered) and values.categories.name != _MERELY_SORTED


def own_type(column: Column) -> str:
    """The type of the labels, as pandas names it, if a source made the column a categorical and the user did not."""
    return column.categories.inferred_type if isinstance(column, pd.Categorical) and not column.ordered else ""


def spelt(label: object) -> str:
    """A whole number has no decimal point, whichever type holds it."""
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)
