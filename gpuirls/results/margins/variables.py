"""A fit's rows seen as variables, which are the table's columns before the formula has transformed them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpuirls.arrays import from_any_memory
from gpuirls.comm import connect
from gpuirls.design.block import Block
from gpuirls.design.formulas.expressions import Expression
from gpuirls.design.layout import Layout
from gpuirls.design.levels import in_order, plain_levels
from gpuirls.design.loading.inputs import OPTION_NAMES
from gpuirls.design.loading.new_rows import NewRows
from gpuirls.design.loading.table import Table
from gpuirls.design.local_rows import Level
from gpuirls.errors import DataError, listing, suggestion, warn_once
from gpuirls.ranks import add
from gpuirls.results.chunks import chunks, key_coders
from gpuirls.results.query import Query, input_for
from gpuirls.results.reruns import with_placement
from gpuirls.results.values import FitValues
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.labels import categorical


class Matrix(NamedTuple):
    """A host block's design, with its columns in the order of their names."""

    block: Block
    layout: Layout

    def times(self, params: np.ndarray) -> np.ndarray:
        """Several lines of coefficients give as many of values."""
        if params.ndim == 2:
            return np.stack([self.times(line) for line in params])
        own, columns = params[self.layout.position], self.layout.columns
        total = self.block.x @ own[:columns] + (own[columns] if self.layout.intercept else 0.0)
        if self.block.sparse:
            total += self.block.sparse.to_scipy() @ np.append(own[columns + self.layout.intercept :], 0.0)
        return total

    def sums(self, weights: np.ndarray) -> np.ndarray:
        if weights.ndim == 2:
            return np.stack([self.sums(line) for line in weights])
        sparse = (weights @ self.block.sparse.to_scipy())[:-1] if self.block.sparse else []
        return np.concatenate([weights @ self.block.x, [weights.sum()] * self.layout.intercept, sparse])[
            self.layout.order
        ]


class Sample(NamedTuple):
    """Some complete rows."""

    matrix: Matrix
    counts: np.ndarray  # how much each row counts
    raw: Chunk | None = None  # the variables, for a formula
    values: Chunk | None = None  # and each of its factors


@dataclass(frozen=True)
class Variable:
    """Over the rows seen so far."""

    count: float
    total: float = 0.0
    least: float = np.inf
    most: float = -np.inf
    counts: pd.Series | None = None  # of each value, for a factor

    @classmethod
    def of(cls, values: np.ndarray | pd.Categorical, counts: np.ndarray, is_factor: bool) -> "Variable":
        if is_factor or isinstance(values, pd.Categorical) or values.dtype.kind == "b":
            labels = categorical(values)
            by_level = pd.Series(np.bincount(labels.codes, counts, len(labels.categories)), labels.categories)
            return cls(counts.sum(), counts=by_level[by_level > 0])
        if not counts.any() or values.dtype.kind not in "iuf":
            return cls(counts.sum(), np.nan)
        seen = values[counts > 0]
        return cls(counts.sum(), counts @ values, float(seen.min()), float(seen.max()))

    def __add__(self, other: "Variable") -> "Variable":
        if not (self.count and other.count):
            return self if self.count else other
        counts = None if self.counts is None else self.counts.add(other.counts, fill_value=0)
        least, most = min(self.least, other.least), max(self.most, other.most)
        return Variable(self.count + other.count, self.total + other.total, least, most, counts)

    @property
    def typical(self) -> Level:
        """The mean, or a factor's commonest level."""
        return (
            self.total / self.count if self.counts is None else plain_levels(self.counts.nlargest(1).index.tolist())[0]
        )


class FittedRows:
    """This rank's share of the rows that were fitted, or of others."""

    def __init__(self, fit: FitValues, query: Query, method: str) -> None:
        inner = fit._inner
        if fit._is_multinomial or fit.model in ("rcm", "aft") or inner.layout is None:
            raise DataError(
                f"{method} needs a mean that depends on one linear predictor alone, which this fit's does not."
            )
        inner.require_covariance()
        query, options = with_placement(fit, query)
        self.fit, self.layout, self.design, self._warn = fit, inner.layout, inner.design, warn_once()
        self.comm = connect(options.get("comm"), options.get("reduce"), options.get("timeout"))
        self.shows_progress = options.get("progress", True) and self.comm.leads
        self.comm.together(lambda: self._open(query), "the data to be opened")

    def _open(self, query: Query) -> None:
        """Other rows need only what a prediction does. The rest counts where they have it."""
        fit, inner, self._is_new = self.fit, self.fit._inner, query.data is not None
        keys = tuple(inner.effects.labels) if inner.effects else ()
        optional = [field for field in OPTION_NAMES if field != "offset"]
        if self._is_new:
            optional = [field for field in optional if self._has(field, query)]
        self._source = input_for(fit, query, ("offset", *optional, *keys))
        self._is_weighted = self._takes_weighted_means(query)
        if fit._is_ordinal and not self.design and (y := self._source.vectors.get("y")):  # only its gaps matter
            gaps = y._replace(value=np.where(pd.isna(np.asarray(from_any_memory(y.value))), np.nan, 0.0))
            stamps = {name: stamp for name, stamp in self._source.stamps.items() if name != "y"}
            self._source = replace(self._source, vectors=self._source.vectors | {"y": gaps}, stamps=stamps)
        if self.design:
            coders = key_coders(fit, self._source, self._is_new)
            self.table = NewRows(self.design, self._source, coders, self._warn, self.comm)
            factors = {coding.text for product in self.design.products for coding in product.codings}
            used = (own for own in self.table.expressions if own.text in factors)
            self.names = list(dict.fromkeys(name for expression in used for name in expression.columns))
        else:
            self.names = list(self.layout.names[self.layout.intercept :])

    def _takes_weighted_means(self, query: Query) -> bool:
        """Weights that are given to the method count in its averages, unless they may only be the fit's, handed back."""
        weights = query.keywords.get("weights")
        if weights is None:
            return False
        fitted_with_an_array = self.fit._inner.vectors.get("weights", "") is None
        if self._is_new and fitted_with_an_array and not isinstance(weights, str):
            text = (
                "weights= is taken here for the fit's own array of prior weights, which do not count in the average. "
                "For a weighted average, give them as freq_weights=."
            )
            self._warn(UserWarning(text))
            return False
        return True

    def _counts(self, block: Block) -> np.ndarray:
        """How much each row counts in an average."""
        counts = block.observed() * (1.0 if block.freq is None else block.freq)
        if not self._is_weighted:
            return counts
        if not (np.isfinite(block.weights) & (block.weights >= 0)).all():
            raise DataError("weights= must be finite, and not negative.")
        # The weights of a response of two columns have been multiplied by its trials.
        trials = 1.0 if block.trials is None else np.where(block.trials > 0, block.trials, 1.0)
        return counts * block.weights / trials

    def _has(self, field: str, query: Query) -> bool:
        if (query.y if field == "y" else query.keywords.get(OPTION_NAMES[field])) is not None:
            return True
        if not (self.design and field in self.design.vectors):
            return False
        reading = {name: value for name, value in query.keywords.items() if name not in OPTION_NAMES.values()}
        bare = replace(input_for(self.fit, query._replace(keywords=reading, y=None), ()), vectors={})
        used = Expression.parse(self.design.vectors[field], self.design.columns, self.design.variables).columns
        return set(used) <= set(Table(bare, self.design.columns, self.comm, self._warn).names)

    def require(self, name: str, known: list[str]) -> None:
        if name not in known:
            hint = suggestion(name, known) or f" Its variables are {listing(known)}."
            raise DataError(f"The fit has no variable {name!r}.{hint}")

    def samples(self) -> Iterator[Sample]:
        def sample(block: Block) -> Sample:
            return Sample(Matrix(block, self.layout), self._counts(block))

        if not self.design:
            for block, _ in chunks(self.fit, self._source, self._is_new, self._warn):
                assert block is not None
                gaps = np.isnan(Matrix(block, self.layout).times(np.zeros(len(self.layout.names))))
                for vector in (
                    vector for vector in (block.y, block.offset, block.weights, block.freq) if vector is not None
                ):
                    gaps |= np.isnan(vector)
                yield sample(block.take(np.flatnonzero(~gaps)) if gaps.any() else block)
            return
        for raw, values, keep in self.table.chunks():
            if values.rows:
                complete = (raw if keep.all() else raw.take(np.flatnonzero(keep))).complete(refuse=False)[0]
                yield sample(self.table.block(values))._replace(raw=complete, values=values)

    def coded_levels(self, name: str) -> list[Level] | None:
        """Those of a variable that is a factor as it stands, with the base first."""
        if not self.design:
            return None
        direct = {own.text for own in self.table.expressions if name in (own.key_column, own.text)}
        codings = [
            own for product in self.design.products for own in product.codings if own.text in direct and own.levels
        ]
        if not codings:
            return None
        levels, base = list(codings[0].levels or ()), next((own.base for own in codings if own.base), 0)
        return [levels.pop(base), *levels]

    def levels(self, name: str, variable: Variable) -> list[Level] | None:
        if variable.counts is None:
            return None
        return self.coded_levels(name) or plain_levels(in_order(variable.counts.index, []))

    def survey(self, names: list[str]) -> dict[str, Variable]:
        """Over all ranks."""

        def column(sample: Sample, name: str) -> np.ndarray | pd.Categorical:
            if sample.raw:
                return sample.raw.columns[name]
            return sample.matrix.times(np.array([own == name for own in self.layout.names], float))

        def own() -> tuple[Variable, ...] | None:
            total, factors = None, {name for name in names if self.coded_levels(name)}
            for sample in self.samples():
                total = add(
                    total, tuple(Variable.of(column(sample, name), sample.counts, name in factors) for name in names)
                )
            return total

        found = self.comm.share(own, "the variables' ranges")
        if found is None or not all(variable.count for variable in found):
            raise DataError("There are no complete rows.")
        return dict(zip(names, found, strict=True))
