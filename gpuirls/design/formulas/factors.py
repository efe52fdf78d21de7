"""What the factors turn out to be, over every chunk and rank, and the codings that follow."""

import datetime
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import (
    Contrasts,
    CustomContrasts,
    DiffContrasts,
    HelmertContrasts,
    PolyContrasts,
    TreatmentContrasts,
)

from gpuirls.design.formulas.coding import Coding, Meaning
from gpuirls.design.formulas.expressions import Value
from gpuirls.design.levels import (
    as_truths,
    in_one_spelling,
    in_order,
    lookalikes,
    mixed_kinds,
    plain_levels,
    require_order,
    union,
)
from gpuirls.errors import DataError, Warn, listing
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.labels import is_ranked
from gpuirls.sources.origin import Origin
from gpuirls.sources.text import cells

MOST_LEVELS = 250_000
MOST_CONTRASTED_LEVELS = 10_000  # any coding but indicators is a dense matrix with a row for each level
_MOST_DECLARATIONS = 64  # orders that are remembered, of files that each declare their own
# Codes such as 1, 2 and 3+ are a factor. Numbers with a stray word are many values, or nearly all the rows.
_FEW_CODES = 10
_SHARE_IF_FEW = 0.95
_SHARE_IF_MANY = 0.5
_LEVELS_TO_JUDGE = 200
_ORDERED_CONTRASTS = (DiffContrasts, HelmertContrasts, PolyContrasts)
_NUMBER_TYPES = (int, float, np.number, np.bool_)
_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, pd.Period, np.datetime64)


class Word(NamedTuple):
    text: object
    where: str


def _is_number(level: object) -> bool:
    return cells.looks_numeric(level.strip()) if isinstance(level, str) else isinstance(level, _NUMBER_TYPES)


def _is_time(level: object) -> bool:
    return cells.looks_like_date(level.strip()) if isinstance(level, str) else isinstance(level, _TIME_TYPES)


def _counted(values: pd.Categorical, origin: Origin, seeks_word: bool) -> tuple[pd.Series, Word | None]:
    """The rows of each level that has any, and the first label that is not a number."""
    counts, first_word = pd.Series(np.bincount(values.codes, minlength=len(values.categories)), values.categories), None
    if seeks_word and len(counts) <= MOST_LEVELS:
        code = next((code for code in np.flatnonzero(counts) if not _is_number(values.categories[code])), None)
        if code is not None:
            first_word = Word(values.categories[code], origin.name(int((values.codes == code).argmax())))
    return counts[counts > 0], first_word


@dataclass(frozen=True)
class Survey:
    """One factor, as seen so far."""

    text: str
    example: Value  # without its values
    counts: pd.Series | None = None  # of each level; None for numbers
    declared: list[list] = field(default_factory=list)  # orders of the levels, from categorical types
    asked: bool = False  # the user has said that it is a factor
    first_word: Word | None = None  # the first label that is not a number
    is_ranked: bool = False  # someone chose the declared order

    @classmethod
    def of(cls, text: str, value: Value, chunk: Chunk, asked: bool, is_column: bool) -> "Survey":
        values, example = value.values, replace(value, values=None)
        if not isinstance(values, pd.Categorical):
            return cls(text, example)
        asked = asked or bool(values.ordered)
        seeks_word = is_column and not asked
        counts, first_word = chunk.cache.once(
            (_counted, seeks_word), [values], lambda keep: _counted(values, chunk.origin, seeks_word)
        )
        declared = [values.categories.tolist()] if values.ordered else []
        return cls(text, example, counts, declared, asked, first_word, is_ranked(values))

    def __add__(self, other: "Survey") -> "Survey":
        if self.counts is None and other.counts is None:
            return self
        if self.counts is None or other.counts is None:
            raise mixed_kinds(self.text)
        levels = union([self.counts.index, other.counts.index])
        first, second = (own.set_axis(own.index.astype(levels.dtype)) for own in (self.counts, other.counts))
        counts = first.reindex(levels, fill_value=0) + second.reindex(levels, fill_value=0)
        declared = self.declared + [order for order in other.declared if order not in self.declared]
        return replace(
            self,
            counts=counts,
            declared=declared[:_MOST_DECLARATIONS],
            first_word=self.first_word or other.first_word,
            is_ranked=self.is_ranked or other.is_ranked,
        )

    def limited(self, is_response: bool, advice: Callable[[], str]) -> "Survey":
        if self.counts is None or len(self.counts) <= MOST_LEVELS:
            return self
        if is_response:
            raise DataError(f"{self.text} has at least {len(self.counts):,} classes. Is it a continuous response?")
        raise DataError(
            f"{self.text} has more than {MOST_LEVELS:,} levels, and each would be a column. If it is an id, leave "
            "it out or use it as groups=; if it holds numbers, convert it." + advice()
        )

    def refuse_stray_word(self) -> None:
        """One word among numbers would turn them all into levels."""
        if self.first_word is None or self.counts is None:
            return
        numeric = self.counts[[_is_number(level) for level in self.counts.index]]
        if numeric.sum() > (_SHARE_IF_MANY if len(numeric) > _FEW_CODES else _SHARE_IF_FEW) * self.counts.sum():
            message = cells.stray_word(self.text, str(self.first_word.text), self.first_word.where)
            raise DataError(f"{message} In a formula, C({self.text}) makes it a factor.")

    def warnings(self) -> Iterator[Warning]:
        """Of a predictor whose levels may not be what the user meant."""
        if self.counts is None:
            return
        text, levels = self.text, self.counts.index
        some = levels[:: len(levels) // _LEVELS_TO_JUDGE + 1].tolist()
        fitted = f"and is fitted as a factor of {len(levels):,} levels. If that is meant, write C({text})"
        if not self.asked and 2 * sum(map(_is_time, some)) > len(some):
            yield UserWarning(
                f"{text} holds dates or times, {fitted}. For a trend, convert it to numbers, such as days."
            )
        elif not self.asked and self.first_word is None and all(map(_is_number, some)):
            yield UserWarning(f"{text} holds numbers as text, {fitted}. Otherwise convert it, as with pd.to_numeric.")

        yield from lookalikes(text, levels, "levels")

        is_stated = self.is_ranked or (self.example.labels and self.example.labels.levels is not None)
        has_words = levels.inferred_type == "string" and len(levels) > 2
        if has_words and not is_stated and isinstance(self._contrasts(), _ORDERED_CONTRASTS):
            yield UserWarning(
                f"The contrasts of {text} depend on the order of its levels, which is the alphabet's: "
                f"{listing(map(repr, self.levels))}. If that is not their order, give it to C() as levels=[...]."
            )

    @property
    def levels(self) -> list:
        assert self.counts is not None
        stated = self.example.labels and self.example.labels.levels
        found = in_one_spelling(self.counts.index)
        return plain_levels(in_order(found, self.declared) if stated is None else pd.Index(stated).tolist())

    @property
    def spans_intercept(self) -> bool:
        return self.counts is not None or self.example.spans_intercept

    def _contrasts(self) -> Contrasts:
        given = self.example.labels and self.example.labels.contrasts
        if given is None:
            return TreatmentContrasts()
        given = given() if isinstance(given, type) else given
        return given if isinstance(given, Contrasts) else CustomContrasts(given)

    def coding(self, reduced: bool) -> Coding:
        """A `reduced` factor loses a column, which the intercept or an earlier term spans."""
        text = self.text
        if self.counts is None:
            names = [f"{text}[{name}]" for name in self.example.fields[reduced:]]
            return Coding(text, names or [text], base=0 if reduced else None)
        levels = self.levels
        try:
            contrasts = self._contrasts()
            indicators = isinstance(contrasts, TreatmentContrasts)
            if not indicators and len(levels) > MOST_CONTRASTED_LEVELS:
                raise ValueError(f"only treatment contrasts take more than {MOST_CONTRASTED_LEVELS:,} levels.")
            fields = contrasts.get_coding_column_names(levels, reduced)
            names = [contrasts.get_factor_format(levels, reduced).format(name=text, field=name) for name in fields]
            if indicators:
                kept = set(fields)
                return Coding(
                    text, names, levels, next((i for i, level in enumerate(levels) if level not in kept), None)
                )
            matrix = np.asarray(contrasts.get_coding_matrix(levels, reduced), float)
            return Coding(text, names, levels, contrasts=matrix.tolist())
        except (TypeError, ValueError) as error:
            raise DataError(f"{text} could not be coded: {error} The levels are {listing(levels)}.") from None

    def as_classes(self, needs_order: bool, warn: Warn) -> Meaning:
        assert self.counts is not None
        if needs_order and not (self.example.labels and self.example.labels.levels is not None):
            require_order(self.text, self.counts.index, self.declared, self.is_ranked, warn)
        return Meaning(self.levels, list(range(len(self.levels))))

    def as_numbers(self, any_two_levels: bool) -> Meaning:
        """The 0 and 1 that a response or an event in words stands for."""
        levels = self.levels
        values = as_truths(levels) or ([0.0, 1.0] if any_two_levels and len(levels) == 2 else None)
        if values is None:
            wanted = "numbers, yes and no, or two levels" if any_two_levels else "numbers"
            raise DataError(f"{self.text} must hold {wanted}, but it holds {listing(map(repr, levels))}.")
        return Meaning(levels, values)

    def as_status(self) -> Meaning:
        """As in R's Surv, an event is 1 against 0 or, where there is a 2, 2 against 1."""
        levels = self.levels
        if set(levels) <= {0, 1} or set(levels) <= {1, 2}:
            return Meaning(levels, [float(level == max(1, *levels)) for level in levels])
        if (values := as_truths(levels)) is None:
            raise DataError(
                f"In Surv, an event is 1 against 0, or 2 against 1, but {self.text} holds {listing(map(repr, levels))}."
            )
        return Meaning(levels, values)
