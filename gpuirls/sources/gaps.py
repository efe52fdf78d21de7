"""`na_values`, in a column of any form: the user's own marks of a gap, such as -99 or "refused"."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from gpuirls.options import Reading
from gpuirls.sources.codebooks import ValueLabels
from gpuirls.sources.labels import spelt
from gpuirls.sources.shelf import Column
from gpuirls.sources.text import cells


def _numbers(words: Sequence[str], decimal: str | None) -> list[float]:
    """Python spells a number with a point, whichever mark the file has."""
    found = (cells.number(word, decimal if decimal and "," in word else ".") for word in words)
    return [number for number in found if number is not None]


def with_gaps(column: Column, reading: Reading, labels: ValueLabels, levels: Collection[object] = ()) -> Column:
    """A word marks the text that it spells, the number, and the code that has it as a label. `levels` are no gaps."""
    if not (words := reading.na_values):
        return column
    numbers = _numbers(words, reading.decimal)
    codes = [code for code, label in labels.items() if label in words]
    if isinstance(column, pd.Categorical):
        found = column.categories
        is_marked = found.isin([*words, *map(spelt, numbers), *numbers, *codes])
        marked = [label for label in found[is_marked] if label not in levels]
        return column.remove_categories(marked) if marked else column
    if column.dtype.kind not in "iuf":
        return column
    # A file may hold -99.9 in single precision, which its reader then widens.
    fractions = [float(np.float32(number)) for number in numbers if not number.is_integer()]
    is_gap = pd.Series(column, copy=False).isin([*numbers, *fractions, *codes]).to_numpy(bool)
    if not is_gap.any():
        return column
    if isinstance(column, np.ndarray) and column.dtype.kind == "f":
        return np.where(is_gap, np.nan, column)
    return pd.Series(pd.array(column)).mask(is_gap).array
