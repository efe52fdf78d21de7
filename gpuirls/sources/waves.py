"""One codebook for a column of several files, such as a survey's waves, whose value labels may differ."""

from collections.abc import Mapping, Sequence

import pandas as pd

from gpuirls.sources.codebooks import Code, Codebook, ValueLabels, distinct
from gpuirls.sources.labels import categorical, spelt
from gpuirls.sources.shelf import Column


def _joined_by_code(waves: Sequence[ValueLabels]) -> ValueLabels:
    """Each code has the label that the first file gives it."""
    return distinct({code: label for labels in reversed(waves) for code, label in labels.items()})


def _joined_by_label(waves: Sequence[ValueLabels]) -> ValueLabels:
    """Each label has the code that the first file gives it or, if that is taken, a new one."""
    joined: ValueLabels = {}
    for labels in waves:
        for code, label in labels.items():
            if label not in joined.values():
                unused = label if isinstance(code, str) else max(map(float, [*joined, *labels])) + 1
                joined[unused if code in joined else code] = label
    return distinct(joined)


def _first_conflict(waves: Sequence[Mapping[Code, Code]]) -> str:
    """Words on a key to which two files give different values, or none if they all agree."""
    seen: dict[Code, Code] = {}
    for own in waves:
        for key, value in own.items():
            if seen.setdefault(key, value) != value:
                key_text, first, second = (repr(v) if isinstance(v, str) else spelt(v) for v in (key, seen[key], value))
                return f"{key_text} is {first} in one file and {second} in another"
    return ""


class Waves:
    """Files are joined by code, as Stata and R join them, unless a label has moved to another code."""

    def __init__(self, name: str, labels: Sequence[ValueLabels]) -> None:
        """`labels` has each file's own, which may be none."""
        self._name, self._labels = name, labels
        self._by_code, self._by_label = _joined_by_code(labels), _joined_by_label(labels)
        self._moved = _first_conflict([{label: code for code, label in own.items()} for own in labels])
        self.covers_all = True  # so far, every value has a label in some file
        self._each_covers_its_own = True

    def see(self, file: int, column: Column) -> None:
        """Notes which of these values have labels."""
        values = pd.Series(column).dropna()
        self._each_covers_its_own &= bool(values.isin(self._labels[file]).all())
        self.covers_all &= bool(values.isin(self._by_code).all())

    @property
    def _is_recoded(self) -> bool:
        return bool(self._moved) and self._each_covers_its_own

    def codebook(self, place: str) -> Codebook:
        """Once every value has been seen."""
        start = f"The files differ in the value labels of {self._name!r}"
        if self._is_recoded:
            doubt = f"{start}: {self._moved}. They are joined by label, under the first file's codes."
            return Codebook(self._by_label, True, place, f"{doubt} If that is not meant, give them the same labels.")
        conflict = _first_conflict([dict(own.items()) for own in self._labels]) or self._moved
        doubt = f"{start}: {conflict}. They are joined by code. If the codes changed their meaning, recode them first."
        return Codebook(self._by_code, self.covers_all, place, doubt if conflict else "")

    def in_common_codes(self, file: int, column: Column) -> Column:
        if not self._is_recoded:
            return column
        common = {label: code for code, label in self._by_label.items()}
        values = pd.Series(column).map({code: common[label] for code, label in self._labels[file].items()})
        return categorical(values.astype(object)) if isinstance(column, pd.Categorical) else values.to_numpy(float)
