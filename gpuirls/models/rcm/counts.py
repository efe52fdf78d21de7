"""A table of counts for `rcm`: checked, summarized, and laid out as k counts and then standardized covariates."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from gpuirls.arrays import on_host
from gpuirls.design.block import Block
from gpuirls.design.checks import enforce_finite
from gpuirls.design.dependence import Dependence
from gpuirls.design.keys.regroup import in_one_block
from gpuirls.design.layout import Layout
from gpuirls.design.loading.matrices import as_matrix, names_of
from gpuirls.design.local_rows import LocalRows
from gpuirls.design.observations import Observations
from gpuirls.errors import DataError
from gpuirls.options import TableLike
from gpuirls.ranks import Comm
from gpuirls.solvers.factor import cholesky
from gpuirls.sources.origin import Origin

_PIECE_CELLS = 2**18  # of the table at a time, so that NumPy's temporaries stay in the cache
_CONSTANT = 1e-11  # of a covariate's mean: a smaller deviation is rounding


@dataclass(frozen=True)
class Covariates:
    """Those of logit(rho), apart from its intercept. The solver sees (x - centre) / spread."""

    names: tuple[str, ...]
    centre: np.ndarray
    spread: np.ndarray  # the standard deviation, or one for a constant
    varies: np.ndarray  # a mask of those that are not constant
    scatter: np.ndarray  # the weighted sums of squares and products about the centre

    def dependence(self) -> Dependence | None:
        standardized = self.scatter / self.spread / self.spread[:, None]
        factor = cholesky(standardized, self.varies)
        if factor.keep.all():
            return None
        null_vectors = np.pad(factor.null_vectors(standardized), ((1, 0), (0, 0)))  # the intercept comes first
        varies, shift, scale = np.append(True, self.varies), np.append(0, self.centre), np.append(1, 1 / self.spread)
        return Dependence.of(null_vectors, varies, shift, scale)


@dataclass(frozen=True)
class Counts:
    """What every rank knows of the whole table. Sums are weighted, and a cluster has m respondents."""

    categories: tuple[str, ...]
    seen: np.ndarray  # a mask of the categories that occur. Only they are fitted.
    totals: np.ndarray  # the respondents in each of those
    unanimous: np.ndarray | None  # the clusters in each of those, if every cluster is unanimous
    weight: float  # of the clusters that have respondents
    nobs: float
    log_coefficients: float  # the sum of log(m! / prod t!)
    overdispersion: float  # a moment estimate of rho^2
    covariates: Covariates
    observations: Observations

    @property
    def rho_names(self) -> tuple[str, ...]:
        """Of the parameters that follow the probabilities."""
        return ("Intercept", *self.covariates.names) if self.covariates.names else ("rho",)

    def loglikelihood(self, totals: np.ndarray) -> float:
        """Of independent draws with these totals."""
        return float(self.log_coefficients + totals @ np.log(totals / totals.sum()))


@dataclass(frozen=True)
class _LocalTable:
    """One rank's rows."""

    categories: tuple[str, ...]
    counts: np.ndarray
    covariate_names: tuple[str, ...]
    covariates: np.ndarray
    weights: np.ndarray  # prior weight times frequency
    repeats: np.ndarray
    origin: Origin

    def pieces(self) -> Iterator[tuple[slice, np.ndarray]]:
        step = 1 + _PIECE_CELLS // max(len(self.categories), 1)
        for start in range(0, len(self.counts), step):
            rows = slice(start, start + step)
            yield rows, self.counts[rows].astype(float, copy=False)


class _Totals(NamedTuple):
    """The first pass's weighted sums."""

    respondents: np.ndarray  # by category
    majorities: np.ndarray  # the clusters in which each category is the commonest
    weight: float  # of the clusters that have respondents
    nobs: float
    log_coefficients: float
    extra_respondents: float  # m - 1
    divided: float  # the clusters that are not unanimous
    covariates: np.ndarray
    all_weight: float


@dataclass
class CountTable:
    """Where the counts and the covariates are among what the user gave."""

    count_terms: list[str] | None  # a formula's left side, whose columns come first; None if all columns are counts
    x: TableLike  # the covariates, if they were given apart
    counts: Counts = field(init=False)  # `arrange` finds it

    def arrange(self, data: LocalRows, comm: Comm) -> LocalRows:
        """The rows as the kernel reads them."""
        comm.together(lambda: enforce_finite(data), "the counts to be checked")
        table = comm.together(lambda: _local_table(data, self.count_terms, self.x), "the counts to be checked")
        if len(set(comm.gather(table.covariate_names, "the covariates"))) > 1:
            raise DataError("The ranks differ in the columns of x.")
        self.counts = _summarize(table, comm)
        return comm.together(lambda: _laid_out(data, table, self.counts), "the counts")


def _local_table(data: LocalRows, count_terms: list[str] | None, x: TableLike) -> _LocalTable:
    names = data.layout.names[1:]  # without the intercept
    block = in_one_block(data) or Block(np.zeros((0, len(names))))
    matrix = block.dense(data.layout)[:, 1:] if block.sparse else block.x
    k = len(count_terms) if count_terms and count_terms != ["."] else matrix.shape[1]
    if data.design and any(product.sparse or product.size != 1 for product in data.design.products[:k]):
        raise DataError("Each term on the left of an rcm formula must be a column of counts.")

    covariate_names, covariates = (names[k:], matrix[:, k:]) if x is None else _checked_covariates(x, data, block.rows)
    repeats = np.ones(block.rows) if block.freq is None else block.freq
    weights = repeats * (1.0 if block.weights is None else block.weights)
    return _LocalTable(names[:k], matrix[:, :k], covariate_names, covariates, weights, repeats, block.origin)


def _checked_covariates(x: TableLike, data: LocalRows, rows: int) -> tuple[tuple[str, ...], np.ndarray]:
    covariates = on_host(as_matrix(x)[0])
    if len(covariates) != rows or data.dropped.rows:
        raise DataError(f"x has {len(covariates):,} rows, but there are {rows:,} complete rows of counts.")
    names = names_of(x, covariates.shape[1])
    bad = np.argwhere(~np.isfinite(covariates))
    if len(bad):
        row, column = bad[0]
        raise DataError(f"Column {names[column]!r} of x is {covariates[row, column]} in row {row}: it must be finite.")
    return names, covariates


def _summarize(table: _LocalTable, comm: Comm) -> Counts:
    totals = _Totals(*comm.share(lambda: _totals(table), "the counts' totals"))
    seen = totals.respondents > 0
    if seen.sum() < 2:
        raise DataError("The counts fall in fewer than two categories, so there is nothing to estimate.")
    if not totals.extra_respondents > 0:
        raise DataError(
            "Every cluster has one respondent (m = 1), so rho is not identified. The shares are the totals over n."
        )

    centre = totals.covariates / totals.all_weight
    pearson, scatter = comm.share(lambda: _dispersions(table, totals.respondents, centre), "the counts' dispersion")
    deviations = np.sqrt(scatter.diagonal() / totals.all_weight)
    varies = deviations > _CONSTANT * np.abs(centre)
    return Counts(
        categories=table.categories,
        seen=seen,
        totals=totals.respondents[seen],
        unanimous=None if totals.divided else totals.majorities[seen],
        weight=totals.weight,
        nobs=totals.nobs,
        log_coefficients=totals.log_coefficients,
        # Pearson's statistic for a cluster has the mean (k - 1)(1 + rho^2 (m - 1)).
        overdispersion=(pearson / (seen.sum() - 1) - totals.weight) / totals.extra_respondents,
        covariates=Covariates(table.covariate_names, centre, np.where(varies, deviations, 1.0), varies, scatter),
        observations=_observations(totals),
    )


def _totals(table: _LocalTable) -> _Totals:
    k = len(table.categories)
    respondents, majorities = np.zeros(k), np.zeros(k)
    weight = nobs = log_coefficients = extra_respondents = divided = 0.0
    for rows, counts in table.pieces():
        _require_whole(table, rows, counts)
        sizes = counts.sum(axis=1)
        weights = table.weights[rows] * (sizes > 0)
        respondents += weights @ counts
        majorities += np.bincount(counts.argmax(axis=1), weights, k)
        weight += weights.sum()
        nobs += table.repeats[rows] @ (weights > 0)
        log_coefficients += weights @ (gammaln(sizes + 1) - _log_factorials(counts).sum(axis=1))
        extra_respondents += weights @ (sizes - 1)
        divided += weights @ (counts.max(axis=1) < sizes)
    covariates, all_weight = table.weights @ table.covariates, table.weights.sum()
    return _Totals(
        respondents, majorities, weight, nobs, log_coefficients, extra_respondents, divided, covariates, all_weight
    )


def _require_whole(table: _LocalTable, rows: slice, counts: np.ndarray) -> None:
    bad = np.argwhere((counts < 0) | (counts != np.floor(counts)))
    if len(bad):
        row, column = bad[0]
        raise DataError(
            f"Column {table.categories[column]!r} is {counts[row, column]:g} in {table.origin.name(rows.start + row)}: "
            "a count must be whole and not negative."
        )


def _log_factorials(counts: np.ndarray) -> np.ndarray:
    """From a look-up table, where that is smaller than the counts themselves."""
    largest = int(counts.max(initial=0))
    if largest < counts.size:
        return gammaln(np.arange(1.0, largest + 2)).take(counts.astype(np.intp))
    return gammaln(counts + 1)


def _dispersions(table: _LocalTable, respondents: np.ndarray, centre: np.ndarray) -> tuple[float, np.ndarray]:
    """Pearson's statistic, which is sum(t^2 / (m pi)) - m for a cluster, and the covariates' scatter."""
    inverse_shares = np.divide(respondents.sum(), respondents, out=np.zeros(len(respondents)), where=respondents > 0)
    pearson = 0.0
    for rows, counts in table.pieces():
        sizes = counts.sum(axis=1)
        pearson += table.weights[rows] @ ((counts**2 @ inverse_shares) / np.maximum(sizes, 1) - sizes)
    centred = table.covariates - centre
    return pearson, (centred.T * table.weights) @ centred


def _observations(totals: _Totals) -> Observations:
    """Two sums that tell these counts from others. They ignore the categories' order, as the likelihood does."""
    respondents = totals.respondents
    ranks = np.argsort(respondents).argsort() + 1.0
    return Observations(
        weight=float(totals.weight),
        weight_squares=0.0,
        response=float(respondents @ np.sqrt(ranks)),
        response_squares=float(totals.log_coefficients + respondents @ respondents),
        censoring={},
        first_rows=0,
    )


def _laid_out(data: LocalRows, table: _LocalTable, counts: Counts) -> LocalRows:
    matrix = table.counts if counts.seen.all() else table.counts[:, counts.seen]
    if counts.covariates.names:
        matrix = np.hstack([matrix, (table.covariates - counts.covariates.centre) / counts.covariates.spread])
    parts = [Block(np.ascontiguousarray(matrix, float), weights=table.weights)] if len(matrix) else []
    return replace(data, parts=parts, layout=Layout.plain(("",) * matrix.shape[1], intercept=False))
