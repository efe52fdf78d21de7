"""A table under the design of an earlier fit, for predictions and residuals."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from gpuirls.design.block import Block
from gpuirls.design.formulas.coding import Design
from gpuirls.design.formulas.expressions import Expression, same_values
from gpuirls.design.formulas.operands import Use
from gpuirls.design.formulas.transforms import width_of_states
from gpuirls.design.formulas.views import View
from gpuirls.design.key_terms import is_key
from gpuirls.design.keys.codes import KeyCoder
from gpuirls.design.loading.formula_rows import evaluated, narrow_enough
from gpuirls.design.loading.inputs import Input
from gpuirls.design.loading.table import Table
from gpuirls.errors import Warn
from gpuirls.ranks import Comm
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.column_cache import NO_CACHE
from gpuirls.sources.labels import own_type
from gpuirls.sources.opening import LARGEST_CHUNK
from gpuirls.sources.source import Wanted, require_columns, rows_in
from gpuirls.sources.stamps import warn_of_changes

_CHUNK_BYTES = LARGEST_CHUNK // 2


def _expressions(design: Design, table: Table, named: list[str]) -> list[Expression]:
    """The fit's factors, and the table's vectors. Only a vector that the user has just `named` may use new columns."""
    factors = [coding.text for product in design.products for coding in product.codings]
    keys = [text for name, text in table.texts.items() if is_key(name)]
    fitted, everything = [*design.columns, *table.arrays], list(dict.fromkeys(design.columns + table.names))
    expressions = [
        Expression.parse(
            text, everything if text in named else fitted, design.variables, text in keys, design.numpy_arithmetic
        )
        for text in dict.fromkeys([*factors, *table.texts.values()])
    ]
    for expression in () if design.trusted else expressions:
        expression.require_known_functions()
    return expressions


def _warn_of_numpy_arithmetic(design: Design, expressions: list[Expression], chunk: Chunk, warn: Warn) -> None:
    """Coefficients belong to the columns that they were fitted to, even where those were not what was meant."""
    for saved in (expression for expression in expressions if expression.tree):
        meant = Expression.parse(saved.text, saved.columns, design.variables)
        if not same_values(saved.evaluate(chunk, design.states, warn), meant.evaluate(chunk, design.states, warn)):
            warn(
                UserWarning(
                    f"This fit was saved by a version in which {saved.text} followed NumPy's rules: ^ is XOR, integers "
                    "wrap and booleans add as an OR. These values keep to that. Fit again for the usual arithmetic."
                )
            )


def _in_utc(chunk: Chunk, expressions: list[Expression], warn: Warn) -> Chunk:
    """The times of a zone that expressions use, as a fit saved in formats 1 to 5 saw them."""
    columns = dict(chunk.columns)
    for name in {name for own in expressions for name, use in own.operands.values() if use != Use.LEVELS}:
        if own_type(column := columns[name]) == "datetime64":
            columns[name] = column.rename_categories(column.categories.tz_convert(None))
            text = f"This fit was saved by a version that took the times in {name} in UTC, unless pandas held them."
            warn(UserWarning(f"{text} These values keep to that. Fit again for the column's own zone."))
    return replace(chunk, columns=columns)


class NewRows:
    """With `comm`, ranks share files out, as they do in a fit. `coders` has one for each of the keys."""

    def __init__(self, design: Design, given: Input, coders: Mapping[str, KeyCoder], warn: Warn, comm: Comm) -> None:
        self.design, self._given, self._coders, self._warn = design, given, coders, warn
        named = [text for text in given.texts().values() if text]
        self._reading = replace(given.reading, na_values=given.reading.na_values or design.na_values)
        self._table = Table(replace(given, reading=self._reading), design.columns + named, comm, warn)
        self.texts = self._table.texts
        self.expressions = _expressions(design, self._table, named)
        self._columns = list(dict.fromkeys(name for expression in self.expressions for name in expression.columns))
        require_columns(self._table.names, self._columns)

    def _wanted(self) -> Wanted:
        design, texts = self.design, self.texts
        levels = {
            coding.text: coding.index for product in design.products for coding in product.codings if coding.levels
        }
        levels |= {texts[name]: coder.labels for name, coder in self._coders.items()}
        return Wanted(
            self._columns,
            _CHUNK_BYTES,
            self._given.chunk_rows or rows_in(_CHUNK_BYTES, len(self._columns)),
            labels=frozenset(texts[name] for name in self._coders),
            texts=frozenset(design.text_columns),
            levels={own.key_column or own.text: levels[own.text] for own in self.expressions if own.text in levels},
        )

    def chunks(self, unseen_is_missing: bool = False) -> Iterator[tuple[Chunk, Chunk, np.ndarray]]:
        """Each chunk as it was read, each text's values on its complete rows, and a mask of which those are.

        With `unseen_is_missing`, a row is also incomplete if a factor has a level that the fit has not seen.
        """
        design, width = self.design, self.design.entries_in_a_row + width_of_states(self.design.states)
        wanted = self._wanted()
        value_labels = {name: dict(labels) for name, labels in design.value_labels}
        view = View(
            self._reading, self._warn, set(design.columns) - wanted.texts, wanted.texts, wanted.levels, value_labels
        )
        for raw in narrow_enough(self._table.chunks(wanted, view), _CHUNK_BYTES, width):
            raw = replace(raw, cache=NO_CACHE)  # a `Dataset` keeps only what fits need
            if not (design.keeps_zones or self._table.is_pandas):
                raw = _in_utc(raw, self.expressions, self._warn)
            chunk, keep = raw.complete(refuse=False)[0], np.zeros(raw.rows, bool)
            if chunk.rows and design.numpy_arithmetic:
                _warn_of_numpy_arithmetic(design, self.expressions, chunk, self._warn)
            if chunk.rows:
                chunk = evaluated(chunk, self.expressions, design.states, self._warn)[0].complete(refuse=False)[0]
                if unseen_is_missing:
                    chunk = chunk.take(np.flatnonzero(design.has_fitted_levels(chunk)))
                keep[np.asarray(chunk.origin.rows, np.int64) - raw.origin.rows[0]] = True
            yield raw, chunk, keep
        if any(name.startswith("column ") for name in self._given.stamps):
            self._table.require_rows()
        warn_of_changes(self._given.stamps, self._table.stamps(), self._warn)

    def warn_if_unordered(self) -> None:
        self._table.warn_if_unordered(self._warn)

    def block(self, values: Chunk) -> Block:
        keys = {name: coder(values.columns[self.texts[name]], values.origin) for name, coder in self._coders.items()}
        numbers = {name: text for name, text in self.texts.items() if name not in keys}
        return replace(self.design.block(values, numbers), keys=keys)
