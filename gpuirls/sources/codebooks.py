"""Value labels, as Stata, SAS and SPSS keep them. A column holds its codes, and its codebook says what they stand for."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from gpuirls.sources.column_cache import Column
from gpuirls.sources.labels import categorical, relabelled, spelt

Code: TypeAlias = float | str
ValueLabels: TypeAlias = dict[Code, str]


def distinct(labels: Mapping[Code, str]) -> ValueLabels:
    """In the order of the codes. Codes that share a label stay apart, and labelled gaps such as Stata's .a go."""
    numbers = [code for code in labels if not isinstance(code, str) and not np.isnan(code)]
    kept: ValueLabels = {code: labels[code] for code in numbers or labels}
    uses = Counter(kept.values())
    return {code: kept[code] + (f" ({spelt(code)})" if uses[kept[code]] > 1 else "") for code in sorted(kept)}


@dataclass(frozen=True)
class Codebook:
    labels: ValueLabels
    covers_all: bool  # every value in the column has a label
    place: str  # such as " of survey.dta"
    doubt: str = ""  # a warning, if files disagree about it

    @property
    def codes(self) -> dict[str, Code]:
        return {label: code for code, label in self.labels.items()}

    def as_levels(self, column: Column) -> pd.Categorical:
        """In the order of the codes. One without a label stands for itself."""
        values = categorical(column)
        codes = pd.Index([*self.labels, *(code for code in values.categories if code not in self.labels)])
        places = np.append(codes.get_indexer(values.categories), -1).take(values.codes)
        return relabelled(places, [self.labels.get(code) or spelt(code) for code in codes], ordered=True)

    def as_codes(self, levels: pd.Categorical) -> Column:
        """The inverse of `as_levels`. Codes that are text are no numbers, so their labels stay."""
        if any(isinstance(code, str) for code in self.labels):
            return levels
        codes = self.codes
        numbers = pd.to_numeric([codes.get(label, label) for label in levels.categories], errors="coerce")
        return np.append(numbers, np.nan).take(levels.codes)
