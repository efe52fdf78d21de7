"""Average marginal effects. With the mean mu = h(eta), and a dash for the derivative in a variable,

    effect = mean of h'(eta) eta'
    d effect / d beta = mean of h''(eta) eta' x + h'(eta) x'

A factor's effect is the mean of mu with every row at one level, less that at the base. The standard errors are the delta
method's. The design is linear in each of its factors, so x' needs only the derivatives of those, which are differenced.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gpuirls import progress
from gpuirls.design.expressions import Expression
from gpuirls.design.local_rows import Level
from gpuirls.errors import RankWarning, listing, warn
from gpuirls.results.margins.variables import FittedRows, Matrix, Sample, Variable
from gpuirls.results.query import Query
from gpuirls.results.rows import at_predictors, link_of
from gpuirls.results.values import FitValues
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.shelf import Column
from gpuirls_kernels.rows import glm
from gpuirls_kernels.rows.links import LINKS

_DIFFERENCE = 1e-5  # about the cube root of the rounding, where a central difference is best
_LEAST_SIZE = 1e-6  # of the unit. A step in proportion to a smaller value would be lost in rounding.
_WIDER = 4  # times the step. Across a jump, as of floor(x), such a step gives a slope so many times smaller.


class _Effects:
    """A line of sums is an effect, and then its gradient."""

    def __init__(self, rows: FittedRows) -> None:
        self.rows, self.link, fit = rows, link_of(rows.fit), rows.fit
        self.params = np.append([0.0] * bool(fit._inner.effects), np.nan_to_num(fit.params))

    def _eta(self, sample: Sample) -> np.ndarray:
        offset = sample.matrix.block.offset
        return sample.matrix.times(self.params) + (0.0 if offset is None else offset)

    def _slopes(self, eta: np.ndarray) -> np.ndarray:
        return at_predictors(glm.mean_slope(self.link), eta)

    def _weighted_derivatives(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """h' and h'', times each row's count."""
        eta = self._eta(sample)
        reach = _DIFFERENCE * (1.0 if LINKS[self.link].vanishes or self.link == "identity" else np.abs(eta))
        bends = (self._slopes(eta + reach) - self._slopes(eta - reach)) / (2 * reach)
        return sample.counts * self._slopes(eta), sample.counts * bends

    def of_matrix(self, sample: Sample, places: list[int]) -> np.ndarray:
        slopes, bends = self._weighted_derivatives(sample)
        gradients = np.outer(self.params[places], sample.matrix.sums(bends))
        gradients[range(len(places)), places] += slopes.sum()
        return np.column_stack([self.params[places] * slopes.sum(), gradients])

    def of_formula(self, sample: Sample, variables: dict[str, Variable]) -> Iterator[np.ndarray]:
        slopes, bends = self._weighted_derivatives(sample)
        for name, variable in variables.items():
            using = [own for own in self.rows.table.expressions if name in own.columns]
            if (levels := self.rows.levels(name, variable)) is None:
                yield self._derivative(sample, name, using, variable.most - variable.least, slopes, bends)
            else:
                base, *others = self._at_levels(sample, name, using, levels)
                yield from (other - base for other in others)

    def _part(self, texts: set[str], values: Chunk) -> tuple[Matrix, np.ndarray]:
        """The columns that hold any of these factors, and their places."""
        design = self.rows.table.design
        placed = [own for own in design.placed_products() if texts & {coding.text for coding in own[0].codings}]
        part = replace(design, intercept=False, products=[product for product, _ in placed])
        places = [place for _, own in placed for place in range(own.start, own.stop)]
        return Matrix(part.block(values, {}), part.layout), np.array(places, int)

    def _evaluated(self, expression: Expression, sample: Sample, name: str, column: Column) -> Column:
        assert sample.raw is not None
        raw = replace(sample.raw, columns=sample.raw.columns | {name: column})
        return expression.evaluate(raw, self.rows.table.design.states, lambda warning: None).values

    def _at_levels(
        self, sample: Sample, name: str, using: list[Expression], levels: list[Level]
    ) -> Iterator[np.ndarray]:
        assert sample.values is not None
        texts, values, offset = {own.text for own in using}, sample.values, self.rows.table.texts.get("offset")
        as_it_is, places = self._part(texts, values)
        rest = self._eta(sample) - as_it_is.times(self.params[places])
        for level in levels:
            codes = np.zeros(values.rows, np.int8)
            column = (
                pd.Categorical.from_codes(codes, [level]) if isinstance(level, str) else np.full(values.rows, level)
            )
            changed = {own.text: self._evaluated(own, sample, name, column) for own in using}
            part, _ = self._part(texts, replace(values, columns=values.columns | changed))
            eta = rest + part.times(self.params[places])
            if offset in changed:
                eta += changed[offset] - sample.matrix.block.offset
            slopes = sample.counts * self._slopes(eta)
            gradient = sample.matrix.sums(slopes)
            gradient[places] = part.sums(slopes)
            yield np.append(sample.counts @ at_predictors(glm.mean(self.link), eta), gradient)

    def _derivative(
        self, sample: Sample, name: str, using: list[Expression], spread: float, slopes: np.ndarray, bends: np.ndarray
    ) -> np.ndarray:
        assert sample.values is not None
        change, gradient = np.zeros(sample.values.rows), np.zeros(len(self.params))
        for expression in using:
            values = sample.values.columns[expression.text]
            if isinstance(values, pd.Categorical) or values.dtype.kind == "b":  # a step has no slope
                continue
            derivative = self._differenced(expression, sample, name, spread)
            derivatives = replace(sample.values, columns=sample.values.columns | {expression.text: derivative})
            part, places = self._part({expression.text}, derivatives)
            change += part.times(self.params[places])
            gradient[places] += part.sums(slopes)
            if expression.text == self.rows.table.texts.get("offset"):
                change += derivative
        return np.append(slopes @ change, gradient + sample.matrix.sums(bends * change))

    def _differenced(self, expression: Expression, sample: Sample, name: str, spread: float) -> np.ndarray:
        """A step is in proportion to its value, which suits a logarithm, or to the variable's spread if that is less."""
        assert sample.raw is not None
        if expression.tree is None:
            return np.ones(sample.raw.rows)
        x, spread = sample.raw.columns[name], spread or 1.0
        if x.dtype.kind not in "iuf":  # a date has no unit to differentiate in
            return np.full(sample.values.columns[expression.text].shape, np.nan) if sample.values else x
        unit = min(spread, 1.0)
        steps = _DIFFERENCE * np.where(x == 0, unit, np.clip(np.abs(x, dtype=float), _LEAST_SIZE * unit, spread))

        def slope(reach: np.ndarray) -> np.ndarray:
            above, below = x + reach, x - reach
            high, low = (np.asarray(self._evaluated(expression, sample, name, own), float) for own in (above, below))
            return ((high - low).T / (above - below)).T

        near, wide = slope(steps), slope(_WIDER * steps)
        return np.where(np.isclose(near, _WIDER * wide, rtol=0.01, atol=0), 0.0, near)


def margins(fit: FitValues, query: Query, chosen: str | Sequence[str] | None, alpha: float) -> pd.DataFrame:
    if link_of(fit) != "identity":
        fit._inner.refuse_effects("margins, under a link other than the identity,")
    fit._reference.critical_value(alpha)  # before any data is read
    rows = FittedRows(fit, query, "margins")
    names = rows.names if chosen is None else list(dict.fromkeys(np.atleast_1d(chosen).tolist()))
    for name in names:
        rows.require(name, rows.names)
    variables, effects = rows.survey(names) if rows.design else {}, _Effects(rows)
    labels = [
        label for name in names for label in _labels(name, rows.levels(name, variables[name]) if variables else None)
    ]

    def own() -> tuple[np.ndarray, float]:
        sums, count = np.zeros((len(labels), 1 + len(effects.params))), 0.0
        with (
            progress.bar(rows.shows_progress, "Margins", unit=" rows", unit_scale=True) as bar,
            np.errstate(all="ignore"),
        ):
            for sample in rows.samples():
                if rows.design:
                    sums += np.reshape(list(effects.of_formula(sample, variables)), sums.shape)
                else:
                    sums += effects.of_matrix(sample, [rows.layout.names.index(name) for name in names])
                count += sample.counts.sum()
                bar.update(len(sample.counts))
        return sums, count

    sums, count = rows.comm.share(own, "the marginal effects")
    return _table(fit, labels, sums[:, 0] / count, sums[:, -len(fit.params) or sums.shape[1] :] / count, alpha)


def _labels(name: str, levels: list[Level] | None) -> list[str]:
    return [name] if levels is None else [f"{name}[T.{level}]" for level in levels[1:]]


def _table(fit: FitValues, labels: list[str], effects: np.ndarray, gradients: np.ndarray, alpha: float) -> pd.DataFrame:
    covariance, dependence = fit._inner.require_covariance(), fit._inner.dependence
    if dependence:
        unknown = dependence.broken(gradients @ dependence.mix, np.abs(gradients) @ np.abs(dependence.mix))
    else:
        unknown = (gradients[:, ~covariance.known] != 0).any(axis=1)
    unknown |= ~np.isfinite(effects)
    if unknown.any():
        warn(RankWarning(f"These effects are not estimable, and are NaN: {listing(np.array(labels)[unknown])}."))
    errors = np.sqrt(covariance.variances((gradients - gradients[:, :1] * covariance.shift) * covariance.known))
    table = fit._reference.table(np.where(unknown, np.nan, effects), np.where(unknown, np.nan, errors), alpha)
    renamed = {"estimate": "effect", "std_error": "bse", "p_value": "pvalue"}
    return pd.DataFrame(table, pd.Index(labels, name="variable")).rename(columns=renamed)
