"""A formula and a table become blocks: read once, evaluate, agree on the levels, encode."""

import functools
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import progress
from ..comm import Comm, add
from ..errors import DataError
from .block import Block, Dataset
from .chunk import Chunk, from_pandas
from .design import Design, Product
from .expressions import Expression, Value
from .factors import Survey
from .formula import Formula, full_rank, mentioned
from .inputs import Input
from .levels import categorical, merge_labels, present, recode
from .sources import Files, Source, Wanted, as_paths, as_series, in_memory, require
from .store import Store
from .transforms import learn

_LARGEST_CHUNK = 2**26


class Table:
    """A source, with the arrays that were given beside it as further columns."""

    def __init__(self, given: Input, hints: list[str], comm: Comm, warn: Callable[[Warning], None]) -> None:
        paths = as_paths(given.data)
        self.source: Source
        if paths is None:
            self.source, self.rank, self.size = in_memory(given.data, f" on rank {comm.rank}" * (comm.size > 1)), 0, 1
        else:
            self.source, self.rank, self.size = Files(paths, given.reading, hints, warn), comm.rank, comm.size
        self.texts = {
            name: value if isinstance(value, str) else f"{given.options[name]}="
            for name, value in given.vectors.items()
        }
        self.arrays = {
            self.texts[name]: as_series(value, given.options[name])
            for name, value in given.vectors.items()
            if not isinstance(value, str)
        }
        if self.arrays and self.size > 1:
            raise DataError(f"When ranks share files, {next(iter(self.arrays))} must name a column.")
        self.names = self.source.names + list(self.arrays)

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        own, seen = [name for name in wanted.columns if name not in self.arrays], 0
        for chunk in self.source.chunks(replace(wanted, columns=own, rank=self.rank, size=self.size)):
            rows, seen = slice(seen, seen + chunk.rows), seen + chunk.rows
            if all(len(array) >= seen for array in self.arrays.values()):
                extra = {name: from_pandas(array.iloc[rows]) for name, array in self.arrays.items()}
                yield replace(chunk, columns=chunk.columns | extra)
        for name, array in self.arrays.items():
            if len(array) != seen:
                raise DataError(f"{name[:-1]} has {len(array):,} values, but the table has {seen:,} rows.")


def evaluated(
    chunk: Chunk, expressions: Collection[Expression], states: dict[str, Any]
) -> tuple[Chunk, dict[str, Value]]:
    values = {expression.text: expression.evaluate(chunk, states) for expression in expressions}
    return replace(chunk, columns={text: value.values for text, value in values.items()}), values


class _Loader:
    def __init__(self, given: Input, comm: Comm, scope: Mapping[str, Any], warn: Callable[[Warning], None]) -> None:
        assert given.formula is not None
        self.given, named = given, [value for value in given.vectors.values() if isinstance(value, str)]
        self.table = Table(given, mentioned(given.formula, *named), comm, warn)
        self.formula = Formula.parse(given.formula, self.table.source.names, mentioned("", *named))
        self.vectors = dict(self.table.texts)
        if (self.formula.response is None) != (given.response == "none"):
            raise DataError(
                f"The formula {given.formula!r} needs a response, as in 'y ~ x'."
                if given.response != "none"
                else "This formula takes no response."
            )
        if self.formula.response:
            self.vectors["y"] = self.formula.response
        if self.formula.offset:
            if "offset" in self.vectors:
                raise DataError("Give the offset in the formula or as offset=, not both.")
            self.vectors["offset"] = self.formula.offset
        self.formula = replace(self.formula, intercept=self.formula.intercept and given.intercept)
        self.factors = list(dict.fromkeys(text for term in self.formula.terms for text in term))
        self.expressions: dict[str, Expression] = {}
        self.scope = scope
        self.dropped = 0
        self.surveys: dict[str, Survey] = {}
        self.groups: list[pd.Index] = []
        self.text_columns: set[str] = set()

    def resolve(self) -> None:
        texts = dict.fromkeys([*self.factors, *self.vectors.values()])
        self.expressions = {text: Expression.parse(text, self.table.names, self.scope) for text in texts}

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for expression in self.expressions.values() for name in expression.columns))

    def _complete(self, chunk: Chunk) -> Chunk:
        kept = chunk.complete(refuse=self.given.missing == "raise")
        self.dropped += chunk.rows - kept.rows
        return kept

    def read(self, chunk_bytes: int, bar: Any) -> Iterator[Chunk]:
        labels = {
            name
            for e in self.expressions.values()
            if e.is_label or e.text == self.vectors.get("groups")
            for name in e.columns
        }
        wanted = Wanted(self.columns, chunk_bytes, frozenset(labels), advance=lambda share: bar.update(100 * share))
        for chunk in self.table.chunks(wanted):
            if (chunk := self._complete(chunk)).rows:
                self.text_columns |= {
                    name for name, column in chunk.columns.items()
                    if isinstance(column, pd.Categorical) and column.categories.inferred_type == "string"
                }  # fmt: skip
                yield chunk

    def evaluate(self, chunks: Iterator[Chunk], states: dict[str, Any]) -> Iterator[Chunk]:
        surveyed = {*self.factors, *(text for name, text in self.vectors.items() if name != "groups")}
        classes = self.vectors.get("y") if self.given.response == "classes" else None
        for raw in chunks:
            chunk, values = evaluated(raw, self.expressions.values(), states)
            if any(expression.tree for expression in self.expressions.values()):
                chunk = self._complete(chunk)  # the log of a negative number is a gap too, as in R
            for text in (text for text in values if text in surveyed and chunk.rows):
                column = categorical(chunk.columns[text]) if text == classes else chunk.columns[text]
                plain = self.expressions[text].tree is None and text not in self.given.reading.text_columns
                survey = Survey.of(text, replace(values[text], values=column), chunk.origin, plain)
                self.surveys[text] = (self.surveys[text] + survey if text in self.surveys else survey).limited()
            if "groups" in self.vectors:
                self.groups.append(present(categorical(chunk.columns[self.vectors["groups"]])))
            if chunk.rows:
                yield chunk

    def design(self, surveys: dict[str, Survey], text_columns: list[str], states: dict[str, Any]) -> Design:
        for survey in surveys.values():
            survey.refuse_strays()
        coding = functools.cache(lambda text, reduced: surveys[text].coding(reduced))
        spanning = [text for text in self.factors if surveys[text].spans_intercept]
        products = [
            Product(term, [coding(*factor) for factor in factors])
            for term, factors in full_rank(self.formula, spanning)
        ]
        meanings = {
            name: surveys[text].meaning(self.given.response if name == "y" else "number")
            for name, text in self.vectors.items()
            if name != "groups" and surveys[text].counts is not None
        }
        variables = {name: value for e in self.expressions.values() for name, value in e.variables.items()}
        vectors = {name: text for name, text in self.vectors.items() if text not in self.table.arrays}
        columns = [name for name in self.columns if name not in self.table.arrays]
        return Design(self.formula.intercept, products, vectors, meanings, columns, text_columns, states, variables)

    def encode(self, chunks: Iterator[Chunk], design: Design, groups: pd.Index, bar: Any, rows: int) -> Iterator[Block]:
        vectors = {name: text for name, text in self.vectors.items() if name != "groups"}
        for chunk in chunks:
            block = design.block(chunk, vectors)
            if "groups" in self.vectors:
                block = replace(block, groups=recode(categorical(chunk.columns[self.vectors["groups"]]), groups))
            bar.update(100 * chunk.rows / rows)
            yield block


def _merge_surveys(first: dict[str, Survey], second: dict[str, Survey]) -> dict[str, Survey]:
    return {text: add(first.get(text), second.get(text)).limited() for text in first | second}


def load_table(
    given: Input, memory_limit: int, show: bool, comm: Comm, scope: Mapping[str, Any],
    check_size: Callable[[int, str], None], warn: Callable[[Warning], None],
) -> Dataset:  # fmt: skip
    loader = comm.together(lambda: _Loader(given, comm, scope, warn), "the data to be opened")
    terms = comm.gather(loader.formula.terms, "the ranks' columns")
    if any(other != terms[0] for other in terms):
        raise DataError("The ranks' tables differ in their columns, so the dot in the formula does too.")
    comm.together(loader.resolve, "the columns to be found")
    # A chunk is copied a few times on its way, and the interpreter needs room too.
    store, states = Store(memory_limit / 4), dict[str, Any]()
    style = {"total": 100, "bar_format": "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"}
    with progress.bar(show and comm.leads, "Reading", **style) as bar:
        chunks = loader.read(min(_LARGEST_CHUNK, memory_limit // 32), bar)
        if any(expression.calls for expression in loader.expressions.values()):
            raw = comm.together(functools.partial(store.keep, chunks), "the data to be read")
            if comm.share(lambda: len(raw), "the data to be read"):
                for expression in loader.expressions.values():
                    learn(expression, raw, comm, states)
            chunks = store.drain(raw)
        parts = comm.together(lambda: store.keep(loader.evaluate(chunks, states)), "the data to be read")
    surveys = comm.share(lambda: loader.surveys, "the factors' levels", _merge_surveys)
    dropped, text_columns = comm.share(lambda: (loader.dropped, sorted(loader.text_columns)), "the rows to be counted")
    if not surveys:
        raise DataError("There are no rows to fit" + (f": all {dropped:,} are incomplete." if dropped else "."))
    groups = merge_labels(comm, loader.groups) if "groups" in loader.vectors else None
    design = comm.together(lambda: loader.design(surveys, sorted(set(text_columns)), states), "the design")
    for warning in (found for text in loader.factors if comm.leads for found in surveys[text].lookalikes()):
        warn(warning)
    largest = max(design.products, key=lambda product: product.size, default=None)
    cause = f", {largest.size:,} of them from {largest.term}" if largest else ""
    check_size(design.intercept + sum(product.size for product in design.products), cause)
    with progress.bar(show and comm.leads, "Encoding", **style) as bar:
        encoded = loader.encode(store.drain(parts), design, groups, bar, sum(part.rows for part in parts))
        blocks = comm.together(lambda: store.keep(encoded), "the data to be encoded")
    classes = design.meanings["y"][0] if given.response == "classes" else None
    labels = {
        name: text[:-1] if text in loader.table.arrays else f"Column {text!r}" for name, text in loader.vectors.items()
    }
    return Dataset(
        blocks, design.layout, labels, design, dropped, groups, classes, given.response, loader.table.size > 1
    )


def encode_table(
    design: Design, given: Input, warn: Callable[[Warning], None]
) -> Iterator[tuple[Block | None, np.ndarray]]:
    """New data under a fit's design: each chunk's complete rows, and a mask of which they are."""
    named = [value for value in given.vectors.values() if isinstance(value, str)]
    table = Table(given, design.columns + named, Comm(), warn)
    texts = dict.fromkeys(
        [*(coding.text for product in design.products for coding in product.codings), *table.texts.values()]
    )
    known = list(dict.fromkeys(design.columns + table.names))
    own = [*design.columns, *table.arrays]
    expressions = [Expression.parse(text, known if text in named else own, design.variables) for text in texts]
    for expression in (expression for expression in expressions if expression.foreign and not design.trusted):
        raise DataError(
            f"{expression.text} uses {expression.foreign[0]}, and a saved fit runs only known formula functions. Compute "
            "it as a column, and fit again."
        )
    columns = list(dict.fromkeys(name for expression in expressions for name in expression.columns))
    require(table.names, columns)
    for raw in table.chunks(Wanted(columns, _LARGEST_CHUNK // 2, texts=frozenset(design.text_columns))):
        chunk, keep = raw.complete(refuse=False), np.zeros(raw.rows, bool)
        if chunk.rows:
            chunk = evaluated(chunk, expressions, design.states)[0].complete(refuse=False)
        keep[np.asarray(chunk.origin.rows, np.int64) - (raw.origin.rows[0] if raw.rows else 0)] = True
        yield design.block(chunk, table.texts) if chunk.rows else None, keep
