"""A formula's columns: their names, and how evaluated factors become a block. It holds plain values only."""

import functools
import itertools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, listing, suggestion
from .block import Block, Layout, Sparse, converted
from .chunk import Chunk
from .levels import categorical, recode


@dataclass(frozen=True)
class Coding:
    """How one factor enters one term."""

    text: str
    names: list[str]  # of its columns
    levels: list[Any] | None = None  # None for numbers
    base: int | None = None  # the level or column that is left out
    contrasts: list[list[float]] | None = None  # a row for each level; None for indicators

    @property
    def indicator(self) -> bool:
        return self.levels is not None and self.contrasts is None

    @functools.cached_property
    def index(self) -> pd.Index:
        return pd.Index(self.levels)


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
        return [":".join(reversed(parts)) for parts in itertools.product(*(c.names for c in reversed(self.codings)))]

    def strands(self) -> list[tuple[tuple[int, ...], np.ndarray]]:
        """A strand has at most one entry in a row: one column of each numeric factor, times all the indicators.

        Returns each one's choice of those columns, and the places of its own columns in this product.
        """
        places = np.arange(self.size).reshape([len(coding.names) for coding in self.codings], order="F")
        numeric = [axis for axis, coding in enumerate(self.codings) if not coding.indicator]
        moved = np.moveaxis(places, numeric, range(len(numeric)))
        choices = np.ndindex(moved.shape[: len(numeric)]) if self.size else ()
        return [(choice, moved[choice].ravel()) for choice in choices]

    @property
    def sparse(self) -> bool:
        return any(coding.indicator for coding in self.codings)


@dataclass(frozen=True)
class Design:
    intercept: bool
    products: list[Product]
    vectors: dict[str, str]  # a block's field -> the text that gives it
    meanings: dict[str, list[list[Any]]]  # for a vector that holds text: its levels, and their values
    columns: list[str]  # of the table, that the texts use
    text_columns: list[str]
    states: dict[str, Any] = field(default_factory=dict)
    variables: dict[str, Any] = field(default_factory=dict)  # from the caller's scope
    trusted: bool = True  # False once loaded from a file: only known functions may then run

    @functools.cached_property
    def layout(self) -> Layout:
        dense: list[np.ndarray] = []
        sparse: list[np.ndarray] = []
        first = int(self.intercept)
        for product in self.products:
            (sparse if product.sparse else dense).extend(first + places for _, places in product.strands())
            first += product.size
        names = ["Intercept"] * self.intercept + [name for product in self.products for name in product.names]
        position = np.concatenate([*dense, np.zeros(int(self.intercept)), *sparse]).astype(np.int32)
        return Layout(tuple(names), self.intercept, len(dense), position)

    def term_columns(self, term: str) -> list[str]:
        return [name for product in self.products if product.term == term for name in product.names]

    def block(self, chunk: Chunk, vectors: dict[str, str]) -> Block:
        """`chunk` holds each factor's values, under its text."""
        dense: list[Any] = []
        layout, slots, first = self.layout, [], 0
        empty = len(layout.names) - layout.columns - self.intercept
        for product in self.products:
            numeric = [_columns(coding, chunk) for coding in product.codings if not coding.indicator]
            for choice, places in product.strands():
                factors = [matrix[:, column] for matrix, column in zip(numeric, choice, strict=True)]
                value = (
                    math.prod(factors[1:], start=factors[0].astype(float))
                    if len(factors) > 1
                    else next(iter(factors), None)
                )
                if product.sparse:
                    slots.append((product, first, value))
                    first += len(places)
                else:
                    dense.append(value)
        single = bool(dense) and all(column.dtype == np.float32 for column in dense)
        x = np.empty((chunk.rows, len(dense)), np.float32 if single else np.float64, order="F")
        for j, column in enumerate(dense):
            x[:, j] = column
        sparse = None
        if slots:
            indices = np.empty((chunk.rows, len(slots)), np.int32)
            values = np.ones(indices.shape) if any(value is not None for _, _, value in slots) else None
            for slot, (product, first, value) in enumerate(slots):
                indices[:, slot] = _cell(product, chunk, first, empty)
                if values is not None and value is not None:
                    values[:, slot] = value
            sparse = Sparse(empty, indices.ravel(), None if values is None else values.ravel(), slots=len(slots))
        own: dict[str, Any] = {name: self._vector(name, text, chunk) for name, text in vectors.items()}
        return Block(x, **own, sparse=sparse, origin=chunk.origin)

    def _vector(self, name: str, text: str, chunk: Chunk) -> np.ndarray:
        if name not in self.meanings:
            return converted(_numbers(text, chunk), np.float64, "C")
        levels, values = self.meanings[name]
        return np.array(values, float).take(_codes(text, pd.Index(levels), chunk))


def _numbers(text: str, chunk: Chunk) -> np.ndarray:
    values = chunk.columns[text]
    if isinstance(values, pd.Categorical):
        raise DataError(f"{text} must hold numbers, but it is {values[0]!r} in {chunk.origin.name(0)}.")
    if values.dtype.kind not in "biuf":
        raise DataError(f"{text} holds {values.dtype}. Convert it to numbers, or make it a factor with C().")
    return values


def _codes(text: str, levels: pd.Index, chunk: Chunk, numbers: np.ndarray | None = None) -> np.ndarray:
    values = categorical(chunk.columns[text])
    codes = recode(values, levels, numbers)
    if codes.min(initial=0) < 0:
        row = int(codes.argmin())
        level = np.asarray(values[row : row + 1]).tolist()[0]
        hint = suggestion(level, levels[:5000]) if isinstance(level, str) else ""
        raise DataError(
            f"{text} is {level!r} in {chunk.origin.name(row)}, which is not one of the fit's levels: {listing(levels)}.{hint}"
        )
    return codes


def _columns(coding: Coding, chunk: Chunk) -> np.ndarray:
    if coding.contrasts is not None:
        return np.array(coding.contrasts)[_codes(coding.text, coding.index, chunk)]
    matrix = _numbers(coding.text, chunk).reshape(chunk.rows, -1)
    return matrix if coding.base is None else np.delete(matrix, coding.base, axis=1)


def _cell(product: Product, chunk: Chunk, first: int, empty: int) -> np.ndarray:
    """Each row's column, counted from `first`, or `empty` if any of the indicators is at its base level."""
    *outer, last = (coding for coding in product.codings if coding.indicator)

    def columns(coding: Coding) -> np.ndarray:
        own = np.arange(len(coding.index), dtype=np.int32)
        return own if coding.base is None else np.insert(own[:-1], coding.base, -1)

    if not outer:
        own = columns(last)
        return _codes(last.text, last.index, chunk, np.where(own < 0, empty, own + first))
    cell = np.zeros(chunk.rows, np.int32)
    for coding in (*outer, last):
        own = columns(coding).take(_codes(coding.text, coding.index, chunk))
        cell = np.where((cell < 0) | (own < 0), -1, cell * len(coding.names) + own)
    return np.where(cell < 0, empty, cell + first)
