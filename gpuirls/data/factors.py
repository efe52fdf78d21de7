"""What the factors turn out to be, over every chunk and rank, and the codings that follow."""

import unicodedata
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from ..errors import DataError, listing
from .block import Origin
from .design import Coding
from .expressions import Value
from .levels import MOST_LEVELS, as_truths, in_order, plain_levels, union
from .text import cells


@dataclass(frozen=True)
class Survey:
    """One factor, as seen so far."""

    text: str
    example: Value  # without its values
    counts: pd.Series | None = None  # of each level; None for numbers
    declared: list[list[Any]] = field(default_factory=list)
    first_word: tuple[str, str] | None = None  # the first label that is not a number, and where it is

    @classmethod
    def of(cls, text: str, value: Value, origin: Origin, plain: bool) -> "Survey":
        """`plain` text, which nobody has called a factor, is checked for being numbers with a stray word."""
        values, example = value.values, replace(value, values=None)
        if not isinstance(values, pd.Categorical):
            return cls(text, example)
        counts = pd.Series(np.bincount(values.codes, minlength=len(values.categories)), values.categories)
        survey = cls(text, example, counts[counts > 0], [values.categories.tolist()] if values.ordered else [])
        if plain and not values.ordered and len(counts) <= MOST_LEVELS:
            for code in (code for code in np.flatnonzero(counts) if not _is_number(values.categories[code])):
                return replace(
                    survey, first_word=(values.categories[code], origin.name(int((values.codes == code).argmax())))
                )
        return survey

    def __add__(self, other: "Survey") -> "Survey":
        if self.counts is None and other.counts is None:
            return self
        if self.counts is None or other.counts is None:
            raise DataError(f"{self.text} holds numbers in some files or ranks and text in others.")
        levels = union([self.counts.index, other.counts.index])
        counts = self.counts.reindex(levels, fill_value=0) + other.counts.reindex(levels, fill_value=0)
        declared = self.declared + [order for order in other.declared if order not in self.declared]
        return Survey(self.text, self.example, counts, declared[:64], self.first_word or other.first_word)

    def limited(self) -> "Survey":
        if self.counts is not None and len(self.counts) > MOST_LEVELS:
            raise DataError(
                f"{self.text} has more than {MOST_LEVELS:,} levels, and each would be a column. If it is an id, leave "
                "it out or use it as groups=; if it holds numbers, convert it."
            )
        return self

    def refuse_strays(self) -> None:
        if self.first_word and self.counts is not None:
            numeric = self.counts[[_is_number(level) for level in self.counts.index]]
            # Codes such as 1, 2 and 3+ are a factor. Numbers are many values with a rare word among them.
            if numeric.sum() > (0.5 if len(numeric) > 10 else 0.95) * self.counts.sum():
                raise DataError(
                    cells.stray(self.text, *self.first_word) + f" In a formula, C({self.text}) makes it a factor."
                )

    def lookalikes(self) -> list[Warning]:
        """Levels that differ only in case, width or a closing mark are often one level typed in two ways."""
        seen: dict[str, str] = {}
        for level in (level for level in (() if self.counts is None else self.counts.index) if isinstance(level, str)):
            other = seen.setdefault(unicodedata.normalize("NFKC", level).casefold().strip(" .,;"), level)
            if other != level:
                return [UserWarning(f"{self.text} has both {other!r} and {level!r}, which are fitted as two levels.")]
        return []

    @property
    def levels(self) -> list[Any]:
        assert self.counts is not None
        stated = self.example.labels and self.example.labels.levels
        return plain_levels(in_order(self.counts.index, self.declared) if stated is None else pd.Index(stated).tolist())

    @property
    def spans_intercept(self) -> bool:
        return self.counts is not None or self.example.spans_intercept

    def coding(self, reduced: bool) -> Coding:
        text, fields = self.text, self.example.fields
        if self.counts is None:
            return Coding(text, [f"{text}[{name}]" for name in fields[reduced:]] or [text], base=0 if reduced else None)
        levels, contrasts = self.levels, self.example.labels and self.example.labels.contrasts
        contrasts = (
            TreatmentContrasts() if contrasts is None else contrasts() if isinstance(contrasts, type) else contrasts
        )
        try:
            contrasts = contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)
            form = contrasts.get_factor_format(levels, reduced)
            fields = contrasts.get_coding_column_names(levels, reduced)
            names = [form.format(name=text, field=name) for name in fields]
            if isinstance(contrasts, TreatmentContrasts):
                kept = set(fields)
                return Coding(
                    text, names, levels, next((i for i, level in enumerate(levels) if level not in kept), None)
                )
            return Coding(
                text, names, levels, None, np.asarray(contrasts.get_coding_matrix(levels, reduced), float).tolist()
            )
        except (TypeError, ValueError) as error:
            raise DataError(f"{text} could not be coded: {error} The levels are {listing(levels)}.") from None

    def meaning(self, kind: str) -> list[list[Any]]:
        """The numbers that a text response or event stands for."""
        levels = self.levels
        if kind == "classes":
            return [levels, list(range(len(levels)))]
        values = as_truths(levels) or ([0.0, 1.0] if kind == "binary" and len(levels) == 2 else None)
        if values is None:
            wanted = "numbers, yes and no, or two levels" if kind == "binary" else "numbers"
            raise DataError(f"{self.text} must hold {wanted}, but it holds {listing(map(repr, levels))}.")
        return [levels, values]


def _is_number(level: Any) -> bool:
    return cells.looks_numeric(level.strip()) if isinstance(level, str) else isinstance(level, int | float)
