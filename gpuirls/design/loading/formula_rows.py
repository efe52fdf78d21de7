"""A formula and a table become blocks: read once, evaluate, agree on the levels, encode."""

import functools
import operator
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from gpuirls import progress
from gpuirls.design.block import Block, Part
from gpuirls.design.formulas.coding import Design, Meaning, Product
from gpuirls.design.formulas.expressions import Expression, States, Value
from gpuirls.design.formulas.factors import Survey
from gpuirls.design.formulas.formula import Formula, full_rank
from gpuirls.design.formulas.transforms import learn, width_of_states
from gpuirls.design.formulas.views import View
from gpuirls.design.key_terms import is_key, one_of_many, split_formula, split_responses, warn_of_summed_keys
from gpuirls.design.keys.codes import Coder, Labels
from gpuirls.design.loading.inputs import Input
from gpuirls.design.loading.table import Table
from gpuirls.design.local_rows import Dropped, LocalRows, Response
from gpuirls.design.second_predictor import PredictorColumns
from gpuirls.design.sizes import MOST_COLUMNS
from gpuirls.design.store import Store
from gpuirls.design.syntax import mentioned
from gpuirls.design.trials import refuse_columns
from gpuirls.errors import DataError, Warn
from gpuirls.ranks import Comm, add
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.codebooks import ValueLabels
from gpuirls.sources.column_cache import Column
from gpuirls.sources.labels import categorical
from gpuirls.sources.opening import chunk_bytes_within
from gpuirls.sources.source import Wanted, rows_in
from gpuirls.sources.spellings import Spellings

_WIDENING = 4  # a chunk is cut up where splines or interactions would make it more than so many times as large


CheckSize: TypeAlias = Callable[[int, str, str, Design], None]  # takes the columns, the cause and the advice


def evaluated(
    chunk: Chunk, expressions: Iterable[Expression], states: States, warn: Warn
) -> tuple[Chunk, dict[str, Value]]:
    """A chunk with a column for each expression, under its text."""
    values = {expression.text: expression.evaluate(chunk, states, warn) for expression in expressions}
    return replace(chunk, columns={text: value.values for text, value in values.items()}), values


def narrow_enough(chunks: Iterable[Chunk], chunk_bytes: int, width: int) -> Iterator[Chunk]:
    """The same rows, in chunks that may each grow to `width` columns."""
    return (piece for chunk in chunks for piece in chunk.pieces(rows_in(_WIDENING * chunk_bytes, width)))


class _Loader:
    """One rank's work. Its methods are the steps of `load_table`, in order."""

    def __init__(self, given: Input, comm: Comm, chunk_bytes: int, warn: Warn) -> None:
        assert given.formula is not None
        self.given, self.chunk_bytes, self.warn = given, chunk_bytes, warn
        named = [text for text in given.texts().values() if text]
        second = [given.second.terms] if given.second else []
        self.table = Table(given, [*mentioned(given.formula, *named, *second), *named], comm, warn)
        terms, self.absorbed = split_formula(given.formula)
        responses, terms = split_responses(terms) if given.many else ([], terms)
        self.responses = {one_of_many(place): text for place, text in enumerate(responses)}
        formula = Formula.parse(terms, self.table.source.names, reserved=[*mentioned(*named, *responses), *named])
        # Absorbed effects span an intercept, so factors lose a level and columns may be centred.
        self.formula = replace(formula, intercept=(formula.intercept and given.intercept) or bool(given.absorbed))
        self.second = _second_formula(second[0], formula, self.table, named) if second else None
        terms_of_both = [*formula.terms, *(self.second.terms if self.second else ())]
        self.factors = list(dict.fromkeys(text for term in terms_of_both for text in term))
        self.vectors = self.table.texts | self._vectors_in_formula()  # a block's vector -> its text
        self.keys = {name: text for name, text in self.vectors.items() if is_key(name)}
        self.numbers = {name: text for name, text in self.vectors.items() if not is_key(name)}
        # These are levels even where they hold numbers.
        self.classes = self.vectors["y"] if given.response.has_classes else None
        self.status = given.surv.event if given.surv else None

        self.dropped = Dropped()
        self.surveys: dict[str, Survey] = {}
        self.labels = {name: Labels() for name in self.keys}
        self.text_columns: set[str] = set()
        self.value_labels: dict[str, ValueLabels] = {}

    def _vectors_in_formula(self) -> dict[str, str]:
        given, response, offset = self.given, self.formula.response, self.formula.offset
        if response is None and given.response != Response.NONE and not self.responses:
            raise DataError(f"The formula {given.formula!r} needs a response, as in 'y ~ x'.")
        if response is not None and given.response == Response.NONE:
            raise DataError("This formula takes no response.")
        if response and response.startswith("Surv(") and not given.surv:
            raise DataError("A response of Surv(time, event) belongs to aft (--model aft).")
        if offset and "offset" in given.vectors:
            raise DataError("Give the offset in the formula or as offset=, not both.")
        own = {"y": given.surv.response if given.surv else response, "offset": offset}
        return {name: text for name, text in own.items() if text} | self.responses

    def resolve(self, scope: Mapping[str, object]) -> None:
        """Finds the columns that each text uses."""
        keys = (*self.keys.values(), self.classes)
        texts = dict.fromkeys([*self.factors, *self.vectors.values()])
        self.expressions = {text: Expression.parse(text, self.table.names, scope, text in keys) for text in texts}
        for expression in () if self.given.trusted else self.expressions.values():
            expression.require_known_functions()
        for name, text in self.keys.items():
            if text not in self.table.names:
                warn_of_summed_keys(
                    self.given.vectors[name].option.partition("[")[0], text, self.table.names, self.warn
                )
        self.columns = list(dict.fromkeys(name for own in self.expressions.values() for name in own.columns))
        self.lenient_texts, self.lenient_columns = self._lenient()
        self.chunk_rows = rows_in(self.chunk_bytes, len(self.columns))
        self.spellings = Spellings({own.key_column for own in self.expressions.values() if own.key_column})

    def _lenient(self) -> tuple[set[str], set[str]]:
        """The texts and the columns whose gaps drop no row. A gap in one of several responses is that fit's alone."""
        if self.given.surv and self.given.surv.open_ended:
            return set(), set(self.expressions[self.vectors["y"]].columns)
        if not self.responses or self.given.missing == "raise":
            return set(), set()
        shared = {*self.factors, *(text for name, text in self.vectors.items() if name not in self.responses)}
        needed = {name for text in shared for name in self.expressions[text].columns}
        return set(self.responses.values()) - shared, set(self.columns) - needed

    def _complete(self, chunk: Chunk, may_be_missing: Collection[str] = (), from_text: bool = False) -> Chunk:
        kept, gaps = chunk.complete(self.given.missing == "raise", may_be_missing)
        if gaps:
            may_be_levels = from_text and any(isinstance(chunk.columns[name], pd.Categorical) for name in gaps)
            by_label = Counter({name.removesuffix("="): count for name, count in gaps.items()})
            self.dropped += Dropped(chunk.rows - kept.rows, by_label, may_be_levels)
        return kept

    def _columns_of_numbers(self) -> set[str]:
        """Those that only enter arithmetic, or are a vector by themselves, such as the weights. Some responses may be labels."""
        may_be_labels = self.given.response == Response.BINARY or self.given.response.has_classes
        texts = (text for name, text in self.numbers.items() if not (may_be_labels and self._is_response(name)))
        as_labels = {name for own in self.expressions.values() for name in own.label_columns}
        return set(self.columns) - as_labels | {text for text in texts if not self.expressions[text].tree}

    def _is_response(self, vector: str) -> bool:
        return vector == "y" or vector in self.responses

    def read(self, advance: Callable[[float], None]) -> Iterator[Chunk]:
        """The complete rows of the columns in use."""
        labels = {
            name for own in self.expressions.values() if own.is_key and own.text != self.classes for name in own.columns
        }
        wanted = Wanted(
            self.columns,
            self.chunk_bytes,
            self.chunk_rows,
            advance=advance,
            labels=frozenset(labels),
            texts=frozenset(self.given.reading.text_columns),
            spellings=self.spellings,
        )
        view = View(self.given.reading, self.warn, self._columns_of_numbers(), wanted.texts)
        for raw in self.table.chunks(wanted, view):
            chunk = self._complete(raw, self.lenient_columns, self.table.is_text and self.given.reading.keep_default_na)
            if chunk.rows:
                self.text_columns |= {name for name, column in chunk.columns.items() if _holds_text(column)}
                self.value_labels = {name: own.labels for name, own in chunk.codebooks.items()}
                yield chunk

    def evaluate(self, chunks: Iterable[Chunk], states: States) -> Iterator[Chunk]:
        """Each text's values, which are surveyed on the way."""
        computed = any(expression.tree for expression in self.expressions.values())
        surveyed = {*self.factors, *self.numbers.values()}
        for raw in narrow_enough(chunks, self.chunk_bytes, len(self.expressions) + width_of_states(states)):
            chunk, values = evaluated(raw, self.expressions.values(), states, self.warn)
            for text in self.lenient_texts:
                chunk.columns[text] = _with_gaps_of(chunk.columns[text], self.expressions[text], raw)
            if computed:
                chunk = self._complete(chunk, self.lenient_texts)  # the log of a negative number is a gap too, as in R
            if not chunk.rows:
                continue
            for text in (text for text in values if text in surveyed):
                self._survey(text, values[text], chunk)
            for name, text in self.keys.items():
                if chunk.columns[text].ndim != 1:
                    raise DataError(f"{text} must give one level for each row.")
                self.labels[name].add(chunk.columns[text])
            yield chunk

    def _survey(self, text: str, value: Value, chunk: Chunk) -> None:
        column, expression = chunk.columns[text], self.expressions[text]
        width = len(value.fields)
        if text in self.responses.values() and width > 1:
            raise DataError(f"Each of several responses must be one column, and {text} has {width}.")
        if text == self.vectors.get("y") and width > (2 if self.given.response == Response.BINARY else 1):
            raise refuse_columns(text, width)
        if text in (self.classes, self.status):
            column = chunk.cache.derived(categorical, column)
        if text in self.lenient_texts and isinstance(column, pd.Categorical):
            column = column.dropna()
        asked = value.labels is not None or text in (self.status, *self.given.reading.text_columns)
        survey = Survey.of(text, replace(value, values=column), chunk, asked, is_column=expression.tree is None)
        self.surveys[text] = self._limited(add(self.surveys.get(text), survey))

    def _limited(self, survey: Survey) -> Survey:
        return survey.limited(
            survey.text == self.classes, lambda: self.formula.absorbing((survey.text,), self.absorbed)
        )

    def merge_surveys(self, first: dict[str, Survey], second: dict[str, Survey]) -> dict[str, Survey]:
        merged = {text: add(first.get(text), second.get(text)) for text in first | second}
        return {text: self._limited(survey) for text, survey in merged.items()}

    def _meaning(self, name: str, survey: Survey) -> Meaning:
        if name == "y" and self.classes:
            return survey.as_classes(self.given.response == Response.ORDERED, self.warn)
        if name == "extra" and self.status:
            return survey.as_status()
        return survey.as_numbers(any_two_levels=self._is_response(name) and self.given.response == Response.BINARY)

    def design(
        self, surveys: dict[str, Survey], text_columns: list[str], value_labels: dict[str, ValueLabels], states: States
    ) -> Design:
        """The same on every rank, as the surveys are."""
        for survey in surveys.values():
            survey.refuse_stray_word()
        coding = functools.cache(lambda text, reduced: surveys[text].coding(reduced))
        spanning = [text for text in self.factors if surveys[text].spans_intercept]

        def products_of(formula: Formula) -> list[Product]:
            return [Product(term, [coding(*own) for own in factors]) for term, factors in full_rank(formula, spanning)]

        products = self._first_products = products_of(self.formula)
        self._second_products = products_of(self.second) if self.second else []
        return Design(
            intercept=self.formula.intercept or bool(self.second),
            products=products + [product for product in self._second_products if product not in products],
            vectors={name: text for name, text in self.vectors.items() if text not in self.table.arrays},
            meanings={
                name: self._meaning(name, surveys[text])
                for name, text in self.numbers.items()
                if surveys[text].counts is not None
            },
            columns=[name for name in self.columns if name not in self.table.arrays],
            text_columns=text_columns,
            states=states,
            variables={name: value for own in self.expressions.values() for name, value in own.variables.items()},
            na_values=self.given.reading.na_values,
            value_labels=tuple((name, tuple(labels.items())) for name, labels in value_labels.items()),
            keeps_zones=True,
        )

    def predictor_columns(self, design: Design) -> PredictorColumns | None:
        """Once the design is made."""
        if self.second is None:
            return None
        places = [np.arange(own.start, own.stop) for _, own in design.placed_products()]

        def columns_of(formula: Formula, products: list[Product]) -> np.ndarray:
            return np.concatenate(
                [np.zeros(int(formula.intercept), int), *(places[design.products.index(own)] for own in products)]
            )

        return PredictorColumns(
            columns_of(self.formula, self._first_products), columns_of(self.second, self._second_products)
        )

    def encode(
        self, chunks: Iterable[Chunk], design: Design, coders: dict[str, Coder], advance: Callable[[int], None]
    ) -> Iterator[Block]:
        for chunk in narrow_enough(chunks, self.chunk_bytes, design.entries_in_a_row):
            keys = {name: coders[name](chunk.columns[text]) for name, text in self.keys.items()}
            block = replace(design.block(chunk, self.numbers), keys=keys)
            advance(chunk.rows)
            yield block


def _second_formula(terms: str, first: Formula, table: Table, named: list[str]) -> Formula:
    """Its dot stands for the columns that the first's would."""
    if not terms or "~" in terms or split_formula(terms)[1] is not None:
        raise DataError(f'inflation must be terms such as "z1 + z2", or "1" for a constant, not {terms!r}.')
    second = Formula.parse(
        f"~ {terms}",
        table.source.names,
        reserved=[*mentioned(*named, first.response or ""), *named, first.response or ""],
    )
    if second.offset or not (second.intercept or second.terms):
        raise DataError(f"inflation={terms!r} needs an intercept or a term, and takes no offset.")
    return second


def _with_gaps_of(values: Column, expression: Expression, raw: Chunk) -> Column:
    """An expression such as `y > 0` would turn a gap into a value."""
    if expression.tree is None or values.ndim != 1:
        return values
    gaps = np.logical_or.reduce([pd.isna(raw.columns[name]) for name in expression.columns])
    if not gaps.any():
        return values
    return pd.Series(values).mask(gaps).array if isinstance(values, pd.Categorical) else np.where(gaps, np.nan, values)


def _holds_text(column: object) -> bool:
    return isinstance(column, pd.Categorical) and column.categories.inferred_type == "string"


def _read_and_evaluate(loader: _Loader, store: Store, states: States, comm: Comm, show: bool) -> list[Part]:
    with progress.percent(show, "Reading") as bar:
        chunks = loader.read(lambda share: bar.update(100 * share))
        if any(expression.stateful_calls for expression in loader.expressions.values()):
            # center, poly and the splines need every row before they can give any value.
            raw = comm.together(functools.partial(store.keep, chunks), "the data to be read")
            if comm.share(lambda: len(raw), "the data to be read"):
                for expression in loader.expressions.values():
                    learn(expression, raw, comm, states)
            chunks = store.drain(raw)
        return comm.together(lambda: store.keep(loader.evaluate(chunks, states)), "the data to be read")


def _checked_width(loader: _Loader, design: Design, check_size: CheckSize) -> str:
    """Gives the advice for a refusal."""
    columns = design.intercept + sum(product.size for product in design.products)
    largest = max(design.products, key=lambda product: product.size, default=None)
    cause, advice = f", {largest.size:,} of them from {largest.term}" if largest else "", ""
    if largest and all(coding.levels for coding in largest.codings):
        advice = loader.formula.absorbing(tuple(coding.text for coding in largest.codings), loader.absorbed)
    check_size(columns, cause, advice, design)
    if columns > MOST_COLUMNS:
        raise DataError(f"The model has {columns:,} columns{cause}, and a formula may give {MOST_COLUMNS:,}.{advice}")
    return advice


def load_table(
    given: Input,
    memory_limit: int,
    show_progress: bool,
    comm: Comm,
    scope: Mapping[str, object],
    check_size: CheckSize,
    warn: Warn,
) -> LocalRows:
    """`scope` holds the caller's variables, which a formula may mention."""
    chunk_bytes, show = chunk_bytes_within(memory_limit), show_progress and comm.leads
    loader = comm.together(lambda: _Loader(given, comm, chunk_bytes, warn), "the data to be opened")
    if any(terms != loader.formula.terms for terms in comm.gather(loader.formula.terms, "the ranks' columns")):
        raise DataError("The ranks' tables differ in their columns, so the dot in the formula does too.")
    if len(set(comm.gather(loader.table.version, "the table's version"))) > 1:
        raise DataError("The Delta table was written to while the ranks opened it, and they see different versions.")
    comm.together(lambda: loader.resolve(scope), "the columns to be found")

    store, states = Store.within(memory_limit), States()
    parts = _read_and_evaluate(loader, store, states, comm, show)

    surveys = comm.share(lambda: loader.surveys, "the factors' levels", loader.merge_surveys)
    dropped, text_columns = comm.share(lambda: (loader.dropped, sorted(loader.text_columns)), "the rows to be counted")
    if not surveys:
        cause = f": all {dropped.rows:,} are incomplete (gaps: {dropped.by_column})" if dropped.rows else ""
        raise DataError(f"There are no rows to fit{cause}.")
    coders = {name: Coder(loader.labels.pop(name).agreed(comm)) for name in loader.keys}
    value_labels = comm.share(lambda: loader.value_labels, "the value labels", operator.or_)
    design = comm.together(
        lambda: loader.design(surveys, sorted(set(text_columns)), value_labels, states), "the design"
    )
    advice = _checked_width(loader, design, check_size)

    spellings = comm.merge(loader.spellings, add, "the codes' spellings")
    if comm.leads:
        of_factors = (warning for text in loader.factors for warning in surveys[text].warnings())
        for warning in (*loader.formula.warnings, *spellings.warnings(), *of_factors):
            warn(warning)

    total_rows = sum(part.rows for part in parts)
    with progress.percent(show, "Encoding") as bar:
        encoded = loader.encode(store.drain(parts), design, coders, lambda rows: bar.update(100 * rows / total_rows))
        blocks = comm.together(lambda: store.keep(encoded), "the data to be encoded")
    return LocalRows(
        blocks,
        design.layout,
        {name: loader.table.label(text) for name, text in loader.vectors.items()},
        given.response,
        design,
        dropped,
        {name: coder.labels for name, coder in coders.items()},
        classes=design.meanings["y"].levels if loader.classes else None,
        shared=loader.table.size > 1,
        stamps=loader.table.stamps(),
        chunk_rows=loader.chunk_rows,
        store=store,
        predictor_columns=loader.predictor_columns(design),
        advice=advice,
    )
