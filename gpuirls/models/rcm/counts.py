"""A table of counts for `rcm`: checked, summarized, and laid out as k counts and then standardized covariates."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import gammaln

from gpuirls.arrays import on_host
from gpuirls.design.block import Block
from gpuirls.design.checks import enforce_finite
from gpuirls.design.layout import Layout
from gpuirls.design.local_rows import LocalRows, Response
from gpuirls.design.matrices import as_block, as_matrix, names_of
from gpuirls.design.observations import Observations
from gpuirls.design.regroup import in_one_block
from gpuirls.errors import DataError
from gpuirls.ranks import Comm


class Counts:
    terms: list[str] | None = None  # a formula's left side
    covariates: Any = None
    dependence: Any = None

    def _split(self, data: LocalRows) -> tuple[Block | None, np.ndarray, np.ndarray]:
        layout, block = data.layout, in_one_block(data)
        matrix = np.zeros((0, len(layout.names) - 1))
        if block:
            matrix = block.dense(layout)[:, 1:] if block.sparse else block.x
        k = len(self.terms) if self.terms and self.terms != ["."] else matrix.shape[1]
        self.categories, self.names = layout.names[1 : k + 1], layout.names[k + 1 :]
        if data.design and any(product.sparse or product.size != 1 for product in data.design.products[:k]):
            raise DataError("Each term on the left of an rcm formula must be a column of counts.")
        if self.covariates is None:
            return block, matrix[:, :k], matrix[:, k:]
        covariates = on_host(as_matrix(self.covariates)[0])
        if len(covariates) != len(matrix) or data.dropped.rows:
            raise DataError(f"x has {len(covariates):,} rows, but there are {len(matrix):,} complete rows of counts.")
        self.names = names_of(self.covariates, covariates.shape[1])
        for row, column in np.argwhere(~np.isfinite(covariates))[:1]:
            raise DataError(
                f"Column {self.names[column]!r} of x is {covariates[row, column]} in row {row}: it must be finite."
            )
        return block, matrix, covariates

    def arrange(self, data: LocalRows, comm: Comm) -> LocalRows:
        comm.together(lambda: enforce_finite(data), "the counts to be checked")
        block, counts, covariates = comm.together(lambda: self._split(data), "the counts to be checked")
        if len(set(comm.gather(self.names, "the covariates"))) > 1:
            raise DataError("The ranks differ in the columns of x.")
        weight, repeats = np.ones(len(counts)), np.ones(len(counts)) if not block or block.freq is None else block.freq
        weight = weight * repeats * (1.0 if not block or block.weights is None else block.weights)

        def pieces() -> Iterator[tuple[slice, np.ndarray]]:
            step = 1 + 2**18 // max(counts.shape[1], 1)
            return (
                (rows := slice(start, start + step), counts[rows].astype(float, copy=False))
                for start in range(0, len(counts), step)
            )

        def first_pass() -> Any:
            totals, leaders, scalars = np.zeros(counts.shape[1]), np.zeros(counts.shape[1]), np.zeros(5)
            for rows, piece in pieces():
                for row, column in np.argwhere((piece < 0) | (piece != np.floor(piece)))[:1]:
                    where = block.origin.name(rows.start + row)  # type: ignore[union-attr]
                    raise DataError(
                        f"Column {self.categories[column]!r} is {piece[row, column]:g} in {where}: a count must be whole and not negative."
                    )
                sizes, largest = piece.sum(axis=1), piece.max(axis=1)
                own = weight[rows] * (sizes > 0)
                ways = gammaln(sizes + 1) - _log_factorials(piece).sum(axis=1)
                totals += own @ piece
                leaders += np.bincount(piece.argmax(axis=1), own, len(leaders))
                scalars += own.sum(), repeats[rows] @ (own > 0), own @ ways, own @ (sizes - 1), own @ (largest < sizes)
            return totals, leaders, scalars, weight @ covariates, weight.sum()

        totals, leaders, scalars, moments, total_weight = comm.share(first_pass, "the counts' totals")
        self.weight, self.count, self.ways, excess, divided = scalars
        self.seen = totals > 0
        mixed = float(totals @ np.sqrt(np.argsort(totals).argsort() + 1.0))  # the categories may come in any order
        self.observations = Observations(float(self.weight), 0.0, mixed, float(self.ways + totals @ totals), {}, 0)
        if self.seen.sum() < 2:
            raise DataError("The counts fall in fewer than two categories, so there is nothing to estimate.")
        if not excess > 0:
            raise DataError(
                "Every cluster has one respondent (m = 1), so rho is not identified. The shares are the totals over n."
            )
        self.totals, self.unanimous, self.centre = (
            totals[self.seen],
            None if divided else leaders[self.seen],
            moments / total_weight,
        )
        inverse = np.divide(totals.sum(), totals, out=np.zeros(len(totals)), where=self.seen)

        def second_pass() -> Any:
            pearson = sum(
                weight[rows] @ ((piece**2 @ inverse) / np.maximum(sizes := piece.sum(axis=1), 1) - sizes)
                for rows, piece in pieces()
            )
            centred = covariates - self.centre
            return pearson, (centred.T * weight) @ centred

        pearson, self.scatter = comm.share(second_pass, "the counts' dispersion")
        # Pearson's statistic for a cluster has the mean (k - 1)(1 + rho^2 (m - 1)).
        self.overdispersion = (pearson / (self.seen.sum() - 1) - self.weight) / excess
        deviations = np.sqrt(self.scatter.diagonal() / total_weight)
        self.varies = deviations > 1e-11 * np.abs(self.centre)
        self.spread = np.where(self.varies, deviations, 1.0)

        def laid_out() -> LocalRows:
            own = counts if self.seen.all() else counts[:, self.seen]
            own = np.hstack([own, (covariates - self.centre) / self.spread]) if self.names else own
            parts = [Block(np.ascontiguousarray(own, float), weights=weight)] if block else []
            return replace(data, parts=parts, layout=Layout.plain(("",) * own.shape[1], intercept=False))

        return comm.together(laid_out, "the counts")

    @property
    def slope_names(self) -> tuple[str, ...]:
        return ("Intercept", *self.names) if self.names else ("rho",)

    def loglikelihood(self, totals: np.ndarray) -> float:
        """Of independent draws with these totals."""
        return float(self.ways + totals @ np.log(totals / totals.sum()))

    def for_prediction(self, inner: Any) -> Any:
        """A fit predicts rho, from the covariates alone."""
        inner = replace(inner, observations=self.observations, dependence=self.dependence)
        if not self.names:
            return replace(inner, layout=None, design=None, source=None)
        if not inner.design:
            return replace(
                inner,
                layout=Layout.plain(self.names, intercept=True),
                source=replace(
                    inner.source, data=self.covariates, stamps=as_block(self.covariates, {}, Response.NONE)[1]
                ),
            )
        design = replace(inner.design, products=inner.design.products[len(self.categories) :])
        return replace(inner, layout=design.layout, design=design)


def _log_factorials(counts: np.ndarray) -> np.ndarray:
    largest = int(counts.max(initial=0))
    return (
        gammaln(np.arange(1.0, largest + 2)).take(counts.astype(np.intp))
        if largest < counts.size
        else gammaln(counts + 1)
    )
