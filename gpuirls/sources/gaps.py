"""`na_values`, in a column of any form: the user's own marks of a gap, such as -99 or "refused"."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from gpuirls.options import Reading
from gpuirls.sources.codebooks import ValueLabels
from gpuirls.sources.column_cache import Column
from gpuirls.sources.text import cells

_INTEGER = re.compile(r"[+-]?\d{1,38}", re.ASCII)
_ZERO_PADDED = re.compile(r"[+-]?0\d")  # 007 is a code, and not the number 7


def _numbers(words: Sequence[str], decimal: str | None) -> list[float]:
    """Python spells a number with a point, whichever mark the file has. Integers stay exact."""
    found = (
        int(word) if _INTEGER.fullmatch(word) else cells.number(word, decimal if decimal and "," in word else ".")
        for word in words
        if not _ZERO_PADDED.match(word)
    )
    return [number for number in found if number is not None]


def _is_among(column: Column, numbers: list[float]) -> np.ndarray:
    values = pd.Series(column, copy=False)
    if column.dtype.kind != "f":
        limits = np.iinfo(np.uint64 if column.dtype.kind == "u" else np.int64)
        whole = [int(number) for number in numbers if limits.min <= number <= limits.max and number == int(number)]
        return values.isin(np.array(whole, limits.dtype)).to_numpy(bool)
    # A file may hold -99.9 or 1e20 in single precision, which its reader may then widen.
    inexact = [number for number in numbers if isinstance(number, float) or column.dtype.itemsize < 8]
    with np.errstate(over="ignore"):
        rounded = [float(np.float32(number)) for number in inexact if np.isfinite(np.float32(number))]
    return values.astype(float).isin([*map(float, numbers), *rounded]).to_numpy(bool)


def with_gaps(column: Column, reading: Reading, labels: ValueLabels, levels: Collection[object] = ()) -> Column:
    """A word marks the text or date that it spells, the number, and the code that has it as a label. `levels` are no gaps."""
    if not (words := reading.na_values):
        return column
    codes = [code for code, label in labels.items() if label in words]
    numbers = [*_numbers(words, reading.decimal), *(code for code in codes if not isinstance(code, str))]
    if isinstance(column, pd.Categorical):
        found = column.categories
        as_text = found if found.inferred_type == "string" else found.map(str)
        is_marked = as_text.isin([*words, *codes]) | found.astype(object).isin(numbers)
        marked = [label for label in found[is_marked] if label not in levels]
        return column.remove_categories(marked) if marked else column
    if column.dtype.kind == "M":
        days = [word for word in words if cells.looks_like_date(word)]
        is_gap = np.isin(column, pd.to_datetime(days, format="ISO8601", errors="coerce").to_numpy())
        return np.where(is_gap, np.datetime64("NaT"), column)
    if column.dtype.kind not in "iuf" or not (is_gap := _is_among(column, numbers)).any():
        return column
    if isinstance(column, np.ndarray) and column.dtype.kind == "f":
        return np.where(is_gap, np.nan, column)
    masked = pd.array(column, copy=True)
    masked[is_gap] = pd.NA
    return masked
