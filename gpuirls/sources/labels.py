"""Columns of labels, held as pandas categoricals. `ordered` means here that the user declared the levels' order."""

from collections.abc import Sequence

import numpy as np
import pandas as pd


def categorical(values: "np.ndarray | pd.Series | pd.Categorical") -> pd.Categorical:
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return values.array if isinstance(values, pd.Series) else values
    codes, labels = pd.factorize(values)
    return pd.Categorical.from_codes(codes, pd.Index(np.asarray(labels)), validate=False)


def relabelled(codes: np.ndarray, labels: Sequence[object], ordered: bool = False) -> pd.Categorical:
    """`labels` may repeat, and None marks a gap, as does the code -1."""
    merged, unique = pd.factorize(pd.Index(labels))
    merged_codes = np.append(merged, -1).astype(np.int32).take(codes)
    return pd.Categorical.from_codes(merged_codes, unique, ordered, validate=False)
