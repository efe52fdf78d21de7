"""Labels, as codes that mean the same on every rank and in every chunk."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..comm import Comm
from ..errors import DataError

MOST_LEVELS = 250_000
TRUTHS = {"no": 0.0, "n": 0.0, "false": 0.0, "f": 0.0, "0": 0.0, "yes": 1.0, "y": 1.0, "true": 1.0, "t": 1.0, "1": 1.0}


def categorical(values: Any) -> pd.Categorical:
    """`ordered` then means that the user declared the order of the levels."""
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return values.array if isinstance(values, pd.Series) else values
    codes, labels = pd.factorize(values)
    return pd.Categorical.from_codes(codes, pd.Index(np.asarray(labels)), validate=False)


def as_labels(value: Any, label: str, rows: int) -> pd.Categorical:
    if isinstance(value, str):
        raise DataError(f"{label} names the column {value!r}, but there is no table: pass an array, or use a formula.")
    array = np.asarray(value.get() if hasattr(value, "__cuda_array_interface__") else value)
    if array.shape not in ((rows,), (rows, 1)):
        raise DataError(f"{label} has shape {array.shape}, but there are {rows:,} rows.")
    return categorical(array.reshape(rows))


def present(values: pd.Categorical) -> pd.Index:
    counts = np.bincount(values.codes.astype(np.intp) + 1, minlength=len(values.categories) + 1)
    return values.categories[counts[1:] > 0]


def union(indexes: Sequence[pd.Index]) -> pd.Index:
    filled = [index for index in indexes if len(index)]
    return filled[0].append(filled[1:]).unique() if filled else pd.Index([])


def merge_labels(comm: Comm, indexes: Sequence[pd.Index]) -> pd.Index:
    return comm.share(lambda: union(indexes), "the labels", lambda a, b: union([a, b]))


def recode(values: pd.Categorical, levels: Any, numbers: np.ndarray | None = None) -> np.ndarray:
    """Each value's place among `levels`, or the one of `numbers` in that place; -1 if it has none."""
    own, levels = values.categories, pd.Index(levels)
    if levels.inferred_type == "string" and own.inferred_type != "string":
        own = pd.Index(plain_levels(own.tolist(), always=True))
    places = np.append(levels.get_indexer(own), -1)
    return (places if numbers is None else np.append(numbers, -1)[places]).astype(np.int32).take(values.codes)


def plain_levels(levels: list[Any], always: bool = False) -> list[Any]:
    """Dates, intervals and the like become text, which can be saved."""
    plain = not always and all(isinstance(level, str | int | float) for level in levels)
    return levels if plain else [str(level) for level in levels]


def in_order(levels: pd.Index, declared: list[list[Any]]) -> list[Any]:
    """In the declared order, if one declaration covers them all, and otherwise sorted."""
    found = levels.tolist()
    for order in sorted(declared, key=len, reverse=True)[:1]:
        if set(found) <= set(order):
            return [level for level, used in zip(order, pd.Index(order).isin(levels), strict=True) if used]
    try:
        return sorted(found)
    except TypeError:
        return sorted(found, key=str)


def as_truths(levels: Sequence[Any]) -> list[float] | None:
    """0 or 1 for each level, if all are words for yes and no."""
    words = [str(level).strip().lower() for level in levels]
    return [TRUTHS[word] for word in words] if all(word in TRUTHS for word in words) else None
