"""One codebook for a column of several files, such as a survey's waves, whose value labels may differ."""

import functools
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from gpuirls.sources.codebooks import Code, Codebook, ValueLabels, distinct
from gpuirls.sources.column_cache import Column
from gpuirls.sources.labels import categorical, spelt


def _has_text(codes: Iterable[Code]) -> bool:
    return any(isinstance(code, str) for code in codes)


def _joined_by_code(waves: Sequence[ValueLabels]) -> ValueLabels:
    """Each code has the label that the first file gives it."""
    return distinct({code: label for labels in reversed(waves) for code, label in labels.items()})


def _joined_by_label(waves: Sequence[ValueLabels]) -> ValueLabels:
    """Each label has the code that the first file gives it or, if that is taken, a new one. Numbers go before text."""
    numbers = [float(code) for labels in waves for code in labels if not isinstance(code, str)]
    codes: dict[str, Code] = {}
    taken: set[Code] = set()
    largest = max(numbers, default=0.0)
    for labels in sorted(waves, key=_has_text):
        for code, label in ((code, label) for code, label in labels.items() if label not in codes):
            if code in taken or (numbers and isinstance(code, str)):
                code = (largest := largest + 1) if numbers else label
            codes[label] = code
            taken.add(code)
    return distinct({code: label for label, code in codes.items()})


def _first_conflict(waves: Iterable[Mapping[Code, Code]]) -> str:
    """Words on a key to which two files give different values, or none if they all agree."""
    seen: dict[Code, Code] = {}
    for own in waves:
        for key, value in own.items():
            if seen.setdefault(key, value) != value:
                key_text, first, second = (repr(v) if isinstance(v, str) else spelt(v) for v in (key, seen[key], value))
                return f"{key_text} is {first} in one file and {second} in another"
    return ""


class Waves:
    """Files are joined by code, as Stata and R join them.

    A factor's are joined by label if a label has moved to another code, or if one file has text where another has numbers.
    """

    def __init__(self, name: str, labels: Sequence[ValueLabels], is_factor: bool) -> None:
        """`labels` has each file's own, which may be none. `is_factor` says so even if some values have no label."""
        self._name, self._labels, self._is_factor = name, labels, is_factor
        self._by_code = _joined_by_code(labels)
        self._moved = _first_conflict({label: code for code, label in own.items()} for own in labels)
        self._unlabelled: list[ValueLabels] = [{} for _ in labels]  # in each file, each standing for itself
        self.is_number = False  # some number has no label in any file, so nothing further need be seen

    def see(self, file: int, column: Column) -> None:
        """Notes which of these values have no label in their file."""
        values = pd.Series(column).dropna()
        others = values[~values.isin(self._labels[file])].unique().tolist()
        if not self._is_factor and any(not isinstance(code, str) and code not in self._by_code for code in others):
            self.is_number = True
        else:
            self._unlabelled[file] |= {code: spelt(code) for code in others}

    @functools.cached_property
    def _by_label(self) -> ValueLabels | None:
        """None if the files are joined by code. Every value must have been seen."""
        whole = [own | others for own, others in zip(self._labels, self._unlabelled, strict=True)]
        is_mixed = len({_has_text(own) for own in whole if own}) > 1
        is_recoded = self._moved and (self._is_factor or not any(self._unlabelled))
        return _joined_by_label(whole) if (is_mixed or is_recoded) and not self.is_number else None

    def codebook(self, place: str) -> Codebook:
        start = f"The files differ in the value labels of {self._name!r}"
        if self._by_label:
            doubt = f"{start}: {self._moved}. They are joined by label, under the first file's codes."
            return Codebook(self._by_label, True, place, self._moved and f"{doubt} If that is not meant, recode them.")
        conflict = _first_conflict(dict(own.items()) for own in self._labels) or self._moved
        doubt = f"{start}: {conflict}. They are joined by code. If the codes changed their meaning, recode them first."
        covers_all = not self.is_number and all(code in self._by_code for own in self._unlabelled for code in own)
        return Codebook(self._by_code, covers_all, place, conflict and doubt)

    def in_common_codes(self, file: int, column: Column) -> Column:
        if not self._by_label:
            return column
        common = {label: code for code, label in self._by_label.items()}
        own = self._labels[file] | self._unlabelled[file]
        values = pd.Series(column).astype(object).map({code: common[label] for code, label in own.items()})
        return categorical(values.astype(object)) if _has_text(self._by_label) else values.to_numpy(float)
