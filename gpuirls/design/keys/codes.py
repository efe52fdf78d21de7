"""Keys, as codes that mean the same in every chunk and on every rank. There may be millions of levels.

Integers that lie close together are looked up in a table by their value, which is several times quicker than hashing.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from gpuirls.design.block import Block
from gpuirls.design.key_terms import KeyTerm
from gpuirls.design.levels import in_one_spelling, present, recode, union, unseen_level
from gpuirls.design.local_rows import LocalRows
from gpuirls.ranks import Comm
from gpuirls.sources.columns import BEYOND_INT64
from gpuirls.sources.labels import categorical
from gpuirls.sources.origin import Origin

KeyValues: TypeAlias = np.ndarray | pd.Categorical

_PLACES_A_VALUE = 16  # in a table by value. Integers that are further apart are hashed.


class _Span(NamedTuple):
    least: int
    length: int


def _is_integer(values: KeyValues | pd.Index) -> bool:
    return isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu"


def _dense_span(values: np.ndarray) -> _Span | None:
    if not (_is_integer(values) and len(values)):
        return None
    least, most = int(values.min()), int(values.max())
    return (
        _Span(least, most - least + 1) if most - least < _PLACES_A_VALUE * len(values) and most < BEYOND_INT64 else None
    )


def _distinct(values: np.ndarray) -> pd.Index:
    if span := _dense_span(values):
        seen = np.zeros(span.length, bool)
        seen[values.astype(np.int64, copy=False) - span.least] = True
        return pd.Index(np.flatnonzero(seen) + span.least)
    return present(categorical(values))


def _union(indexes: Sequence[pd.Index]) -> pd.Index:
    filled = [index for index in indexes if len(index)]
    if len(filled) > 1 and all(index.dtype == np.int64 for index in filled):
        return _distinct(np.concatenate(filled))
    return union(filled)


class Labels:
    """The labels of one key that this rank has met."""

    def __init__(self) -> None:
        self._found: list[pd.Index] = []
        # Every chunk of a categorical column has the same categories, so a mask of them is enough.
        self._categories, self._seen = pd.Index([]), np.zeros(0, bool)

    def add(self, values: KeyValues) -> None:
        if not isinstance(values, pd.Categorical):
            self._keep(_distinct(values))
            return
        if values.categories is not self._categories:
            self._keep(self._categories[self._seen])
            self._categories, self._seen = values.categories, np.zeros(len(values.categories), bool)
        self._seen[values.codes] = True

    def _keep(self, found: pd.Index) -> None:
        """They are merged once they have doubled, which bounds both the memory and the work."""
        self._found += [found] if len(found) else []
        if len(self._found) > 2 and sum(map(len, self._found[1:])) > 2 * len(self._found[0]):
            self._found = [_union(self._found)]

    def agreed(self, comm: Comm) -> pd.Index:
        """Those of all ranks, by code."""
        own = [*self._found, self._categories[self._seen]]
        labels = comm.share(lambda: _union(own), "the keys' labels", lambda first, second: _union([first, second]))
        return in_one_spelling(labels)


class Coder:
    """Gives each value its place among the labels, or -1 if it has none."""

    def __init__(self, labels: pd.Index) -> None:
        self.labels = labels
        self._span = _dense_span(labels.to_numpy()) if _is_integer(labels) else None
        if self._span:
            self._table = np.full(self._span.length, -1, np.int32)
            self._table[labels.to_numpy(np.int64) - self._span.least] = np.arange(len(labels), dtype=np.int32)
        self._last: tuple[pd.Index, np.ndarray] | None = None  # some categories, and their codes

    def __call__(self, values: KeyValues) -> np.ndarray:
        if isinstance(values, pd.Categorical):
            if self._last is None or self._last[0] is not values.categories:
                each = pd.Categorical.from_codes(np.arange(len(values.categories)), dtype=values.dtype, validate=False)
                self._last = values.categories, np.append(recode(each, self.labels), np.int32(-1))
            return self._last[1].take(values.codes)  # a gap's code is -1, which takes the last
        if self._span and _is_integer(values) and len(values):
            least, length = self._span
            if least <= int(values.min()) and int(values.max()) < least + length:
                return self._table.take(values.astype(np.int64, copy=False) - least)
        if values.dtype == self.labels.dtype:
            return self.labels.get_indexer(values).astype(np.int32)
        return recode(categorical(values), self.labels)


class KeyCoder:
    """A `Coder` for the rows that a fit is asked about."""

    def __init__(self, name: str, labels: pd.Index, refuses_unseen: bool) -> None:
        self.labels, self._name, self._coder, self._refuses_unseen = labels, name, Coder(labels), refuses_unseen

    def __call__(self, values: KeyValues, origin: Origin) -> np.ndarray:
        codes = self._coder(values)
        if self._refuses_unseen and codes.min(initial=0) < 0:
            raise unseen_level(self._name, categorical(values), int(codes.argmin()), origin, self.labels)
        return codes


def with_crossings(data: LocalRows, terms: Iterable[KeyTerm], comm: Comm) -> LocalRows:
    """Adds a key for each interaction. Its levels are the combinations that some row has."""
    for term in terms:
        for count in range(2, len(term.columns) + 1):
            first, second = ":".join(term.columns[: count - 1]), term.columns[count - 1]
            if f"{first}:{second}" not in data.keys:
                data = _with_pairs(data, first, second, comm)
    return data


def _with_pairs(data: LocalRows, first: str, second: str, comm: Comm) -> LocalRows:
    """A pair's label is first * (the second's levels) + second, in their codes."""
    name, found, radix = f"{first}:{second}", Labels(), len(data.keys[second])

    def pairs(block: Block) -> np.ndarray:
        return block.keys[first].astype(np.int64) * radix + block.keys[second]

    def survey() -> None:
        for block in data.blocks():
            found.add(pairs(block))

    def with_pairs(block: Block) -> Block:
        return replace(block, keys=block.keys | {name: coder(pairs(block))})

    comm.together(survey, "the keys to be crossed")
    coder = Coder(found.agreed(comm))
    parts = comm.together(lambda: data.store.update(data.parts, with_pairs), "the keys to be crossed")
    return replace(data, parts=parts, keys=data.keys | {name: coder.labels})


def cells(term: KeyTerm, keys: dict[str, pd.Index]) -> np.ndarray:
    """For each level of an interaction, the code of each of its columns."""
    codes, columns = np.arange(len(keys[term.key])), []
    for count in range(len(term.columns), 1, -1):
        pairs = keys[":".join(term.columns[:count])].to_numpy()[codes]
        codes, last = np.divmod(pairs, len(keys[term.columns[count - 1]]))
        columns.append(last)
    return np.column_stack([codes, *reversed(columns)]).astype(np.int32)


def sorted_levels(term: KeyTerm, keys: dict[str, pd.Index]) -> tuple[np.ndarray, list[Hashable]]:
    """Each code's place in the order of the labels, and the labels in that order. An interaction's are tuples."""

    def places_of(order: np.ndarray) -> np.ndarray:
        return order.argsort().astype(np.int32)

    def order_of(labels: pd.Index) -> np.ndarray:
        try:
            return labels.argsort()
        except TypeError:  # words among numbers
            return labels.map(str).argsort()

    columns = [(keys[key], codes) for key, codes in zip(term.columns, cells(term, keys).T, strict=True)]
    order = np.lexsort([places_of(order_of(labels))[codes] for labels, codes in reversed(columns)])
    labels = [labels[codes[order]].tolist() for labels, codes in columns]
    return places_of(order), list(zip(*labels, strict=True)) if len(labels) > 1 else labels[0]
