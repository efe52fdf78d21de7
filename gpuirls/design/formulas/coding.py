"""A formula's columns: their names, and how evaluated factors become a block. It holds plain values only."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from gpuirls.arrays import converted
from gpuirls.columns import Columns
from gpuirls.design.block import Block
from gpuirls.design.key_terms import is_one_of_many
from gpuirls.design.layout import Layout
from gpuirls.design.levels import recode, unseen_level
from gpuirls.design.sparse import EMPTY_CELL, Slot, Sparse
from gpuirls.design.trials import as_proportions
from gpuirls.errors import DataError
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.column_cache import NO_CACHE, Keep
from gpuirls.sources.labels import categorical

if TYPE_CHECKING:  # spares a saved fit the import of formulaic until it predicts
    from gpuirls.design.formulas.expressions import States


T = TypeVar("T")


class Meaning(NamedTuple):
    """The numbers that the levels of a response or an event stand for."""

    levels: list
    values: list


@dataclass(frozen=True)
class Coding:
    """How one factor enters one term."""

    text: str
    names: list[str]  # of its columns
    levels: list | None = None  # None for numbers
    base: int | None = None  # the level or column that is left out
    contrasts: list[list[float]] | None = None  # a row for each level; None for indicators

    @property
    def indicator(self) -> bool:
        return self.levels is not None and self.contrasts is None

    @functools.cached_property
    def index(self) -> pd.Index:
        return pd.Index(self.levels)

    @functools.cached_property
    def signature(self) -> Hashable:
        """All that decides its columns, beside the factor's values."""
        return len(self.names), self.base, tuple(self.levels or ()), tuple(map(tuple, self.contrasts or ()))

    def column_of_level(self) -> np.ndarray:
        """For indicators. The base level has -1."""
        own = np.arange(len(self.index), dtype=np.int32)
        return own if self.base is None else np.insert(own[:-1], self.base, -1)

    def matrix(self, chunk: Chunk) -> np.ndarray:
        """For numbers and contrasts: the columns' values."""
        if self.contrasts is not None:
            return np.array(self.contrasts)[_codes(self.text, self.index, chunk)]
        matrix = _numbers(self.text, chunk).reshape(chunk.rows, -1)
        return matrix if self.base is None else np.delete(matrix, self.base, axis=1)


class SlotColumns(NamedTuple):
    """Those of a `Slot`: one column of each numeric factor, times all the indicators."""

    numeric_columns: tuple[int, ...]
    places: np.ndarray  # of its columns, in the product


@dataclass(frozen=True)
class Product:
    """Part of a term: every product of one column from each factor, the first factor varying fastest."""

    term: str
    codings: list[Coding]

    @property
    def size(self) -> int:
        return math.prod(len(coding.names) for coding in self.codings)

    @property
    def names(self) -> list[str]:
        slowest_first = itertools.product(*(coding.names for coding in reversed(self.codings)))
        return [":".join(reversed(parts)) for parts in slowest_first]

    @property
    def sparse(self) -> bool:
        return any(coding.indicator for coding in self.codings)

    @functools.cached_property
    def slots(self) -> list[SlotColumns]:
        places = np.arange(self.size).reshape([len(coding.names) for coding in self.codings], order="F")
        numeric = [axis for axis, coding in enumerate(self.codings) if not coding.indicator]
        numeric_first = np.moveaxis(places, numeric, range(len(numeric)))
        choices = np.ndindex(numeric_first.shape[: len(numeric)]) if self.size else ()
        return [SlotColumns(choice, numeric_first[choice].ravel()) for choice in choices]

    def slot_values(self, chunk: Chunk) -> list[np.ndarray | None]:
        """Each slot's entry in every row, or None where that is 1."""
        numeric = [coding for coding in self.codings if not coding.indicator]

        def value(slot: SlotColumns, matrices: list[np.ndarray]) -> np.ndarray | None:
            factors = [matrix[:, column] for matrix, column in zip(matrices, slot.numeric_columns, strict=True)]
            if len(factors) < 2:
                return factors[0] if factors else None
            return math.prod(factors[1:], start=factors[0].astype(float))

        def values(keep: Keep) -> list[np.ndarray | None]:
            matrices = [coding.matrix(chunk) for coding in numeric]
            return [keep(value(slot, matrices)) for slot in self.slots]

        return _once("values", numeric, chunk, values) if self.size else []

    def cells(self, chunk: Chunk) -> np.ndarray:
        """Each row's column in a slot, or EMPTY_CELL if any indicator is at its base level."""
        indicators = [coding for coding in self.codings if coding.indicator]
        return _once("cells", indicators, chunk, lambda keep: keep(_cells(indicators, chunk)))


def _once(what: str, codings: list[Coding], chunk: Chunk, make: Callable[[Keep], T]) -> T:
    signatures = tuple(coding.signature for coding in codings)
    return chunk.cache.once((what, signatures), [chunk.columns[coding.text] for coding in codings], make)


def _cells(indicators: list[Coding], chunk: Chunk) -> np.ndarray:
    if len(indicators) == 1:  # the usual case takes one look-up
        columns = indicators[0].column_of_level()
        return _codes(indicators[0].text, indicators[0].index, chunk, np.where(columns < 0, EMPTY_CELL, columns))
    cell = np.zeros(chunk.rows, np.int32)
    for coding in indicators:
        own = coding.column_of_level().take(_codes(coding.text, coding.index, chunk))
        cell = np.where((cell < 0) | (own < 0), -1, cell * len(coding.names) + own)
    return np.where(cell < 0, np.int32(EMPTY_CELL), cell)


@dataclass(frozen=True)
class Design:
    intercept: bool
    products: list[Product]
    vectors: dict[str, str]  # a block's vector -> the text that gives it
    meanings: dict[str, Meaning]  # of the vectors that hold labels
    columns: list[str]  # of the table, that the texts use
    text_columns: list[str]
    states: "States" = field(default_factory=dict)  # of center, scale, poly and the splines
    variables: dict[str, object] = field(default_factory=dict)  # from the caller's scope
    na_values: tuple[str, ...] = ()  # the user's words for a gap, which hold for new files too
    trusted: bool = True  # False once loaded from a file: only known functions may then run
    numpy_arithmetic: bool = False  # it was saved in format 1 or 2, where `^` is XOR and integers wrap
    value_labels: Sequence[
        tuple[str, Sequence[tuple[float | str, str]]]
    ] = ()  # each labelled column's codes and labels
    keeps_zones: bool = False  # False if it was saved in formats 1 to 5, which took Arrow's times of a zone in UTC

    @functools.cached_property
    def layout(self) -> Layout:
        dense: list[np.ndarray] = []
        sparse: list[np.ndarray] = []
        for product, places in self.placed_products():
            (sparse if product.sparse else dense).extend(places.start + slot.places for slot in product.slots)
        names = ["Intercept"] * self.intercept + [name for product in self.products for name in product.names]
        position = np.concatenate([*dense, np.zeros(int(self.intercept)), *sparse]).astype(np.int32)
        return Layout(tuple(names), self.intercept, len(dense), position)

    @property
    def entries_in_a_row(self) -> int:
        return sum(len(product.slots) for product in self.products)

    def placed_products(self) -> Iterator[tuple[Product, slice]]:
        """Each with its columns' places among the layout's names."""
        first = int(self.intercept)
        for product in self.products:
            yield product, slice(first, first + product.size)
            first += product.size

    def term_columns(self, term: str) -> list[str]:
        return [name for product in self.products if product.term == term for name in product.names]

    def has_fitted_levels(self, chunk: Chunk) -> np.ndarray:
        """A mask of the rows in which every factor is at a level that the fit has seen."""
        factors = {own.text: own.index for product in self.products for own in product.codings if own.levels}
        is_seen = np.ones(chunk.rows, bool)
        for text, levels in factors.items():
            is_seen &= recode(categorical(chunk.columns[text]), levels) >= 0
        return is_seen

    def block(self, chunk: Chunk, vectors: Mapping[str, str]) -> Block:
        """`chunk` holds each factor's values, and those of the `vectors`, under its text."""
        own: dict[str, Any] = {name: self._vector(name, text, chunk) for name, text in vectors.items()}
        counts = own.pop("y") if "y" in own and own["y"].ndim == 2 else None
        if responses := [own.pop(name) for name in vectors if is_one_of_many(name)]:
            own["responses"] = np.column_stack(responses)
        block = Block(self._dense(chunk), **own, sparse=self._sparse(chunk), origin=chunk.origin)
        return block if counts is None else as_proportions(block, counts, vectors["y"])

    def _dense(self, chunk: Chunk) -> np.ndarray | Columns:
        values = (value for product in self.products if not product.sparse for value in product.slot_values(chunk))
        x = Columns([value for value in values if value is not None], chunk.rows)
        if chunk.cache is NO_CACHE:
            return x.gathered()
        # Columns of one type can be swept where they lie.
        return (
            x if x.dtype == np.float32 else Columns([chunk.cache.derived(_doubles, own) for own in x.columns], len(x))
        )

    def _sparse(self, chunk: Chunk) -> Sparse | None:
        slots: list[Slot] = []
        for product in (product for product in self.products if product.sparse and product.size):
            cells, width = product.cells(chunk), len(product.slots[0].places)
            slots += [Slot(cells, values, width) for values in product.slot_values(chunk)]
        if not slots:
            return None
        return replace(Sparse.from_slots(slots), sources=() if chunk.cache is NO_CACHE else tuple(slots))

    def _vector(self, name: str, text: str, chunk: Chunk) -> np.ndarray:
        what = "vector", name == "y", tuple(map(tuple, self.meanings.get(name, ())))
        return chunk.cache.once(what, [chunk.columns[text]], lambda keep: keep(self._as_numbers(name, text, chunk)))

    def _as_numbers(self, name: str, text: str, chunk: Chunk) -> np.ndarray:
        if name in self.meanings:
            levels, values = self.meanings[name]
            if is_one_of_many(name):  # a gap's code is -1
                return np.append(values, np.nan).take(recode(categorical(chunk.columns[text]), levels))
            return np.array(values, float).take(_codes(text, pd.Index(levels), chunk))
        numbers = _numbers(text, chunk)
        if numbers.ndim == 2 and numbers.shape[1] != 1 and name != "y":
            raise DataError(f"{text} must give one value for each row, not {numbers.shape[1]}.")
        return _doubles(numbers[:, 0] if numbers.shape[1:] == (1,) else numbers)


def _doubles(numbers: np.ndarray) -> np.ndarray:
    return converted(numbers, np.float64, "C")


def _numbers(text: str, chunk: Chunk) -> np.ndarray:
    values = chunk.columns[text]
    if isinstance(values, pd.Categorical):
        raise DataError(f"{text} must hold numbers, but it is {values[0]!r} in {chunk.origin.name(0)}.")
    if values.dtype.kind not in "biuf":
        raise DataError(f"{text} holds {values.dtype}. Convert it to numbers, or make it a factor with C().")
    return values


def _codes(text: str, levels: pd.Index, chunk: Chunk, numbers: np.ndarray | None = None) -> np.ndarray:
    """`recode`, which here refuses a level that the fit has not seen."""
    values = categorical(chunk.columns[text])
    codes = recode(values, levels, numbers)
    if codes.min(initial=0) < 0:
        raise unseen_level(text, values, int(codes.argmin()), chunk.origin, levels)
    return codes
