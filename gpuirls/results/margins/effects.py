"""Average marginal effects. With the mean mu = h(eta) of K predictors, and a dash for the derivative in a variable,

    effect = mean of sum_k h_k(eta) eta_k'
    d effect / d beta_l = mean of sum_k h_kl(eta) eta_k' x + h_l(eta) x'

A factor's effect is the mean of mu with every row at one level, less that at the base. The standard errors are the delta
method's. The design is linear in each of its factors, so x' needs only the derivatives of those, which are differenced.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np
import pandas as pd

from gpuirls import progress
from gpuirls.arrays import Numbers
from gpuirls.design.formulas.expressions import Expression
from gpuirls.design.keys.elimination import Elimination
from gpuirls.design.local_rows import Level
from gpuirls.errors import RankWarning, listing, warn
from gpuirls.inference.covariance import within_memory
from gpuirls.results.margins import doubts
from gpuirls.results.margins.variables import FittedRows, Matrix, Sample, Variable
from gpuirls.results.means import Mean, link_of, means_of
from gpuirls.results.query import Query
from gpuirls.results.values import FitValues
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.column_cache import Column

_DIFFERENCE = 1e-5  # about the cube root of the rounding, where a central difference is best
_LEAST_SIZE = 1e-6  # of the unit. A step in proportion to a smaller value would be lost in rounding.
_WIDER = 4  # times the step. Across a jump, as of floor(x), such a step gives a slope so many times smaller.
_LEAST_JUMP = 1e-9  # of the value. A smaller one may be rounding.
_BESIDE_KINKS = 0.01  # of the rows. If more are level but have a change close by, it is from steps, as of round(x, 4).
_WORKING_COPIES = 4  # of the gradients, which have a line for each effect and a column for each coefficient


class _Effects:
    """On one mean. A line of sums is an effect, and then its gradient in each predictor's coefficients."""

    def __init__(self, rows: FittedRows, mean: Mean) -> None:
        self.rows, self.mean, self.params = rows, mean, mean.coefficients(rows.fit)
        self._offset_gains = mean.offset_gains[:, None]
        self.steps = doubts.Steps()

    def _eta(self, sample: Sample) -> np.ndarray:
        offset = sample.matrix.block.offset
        return sample.matrix.times(self.params) + (0.0 if offset is None else self._offset_gains * offset)

    def _weighted_derivatives(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """h_k and h_kl, times each row's count."""
        eta, slopes = self._eta(sample), self.mean.slopes
        reach = _DIFFERENCE * (np.abs(eta) if self.mean.has_units else 1.0)
        moves = [reach * along[:, None] for along in np.eye(len(eta))]
        bends = np.stack([(slopes(eta + move) - slopes(eta - move)) / (2 * move.sum(axis=0)) for move in moves])
        return sample.counts * slopes(eta), sample.counts * bends

    def of_matrix(self, sample: Sample, places: list[int]) -> np.ndarray:
        slopes, bends = self._weighted_derivatives(sample)
        own, totals = self.params[:, places].T, slopes.sum(axis=1)
        gradients = np.tensordot(own, np.stack([sample.matrix.sums(lines) for lines in bends]), axes=1)
        gradients[range(len(places)), :, places] += totals
        return np.column_stack([own @ totals, gradients.reshape(len(places), self.params.size)])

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
        rest = self._eta(sample) - as_it_is.times(self.params[:, places])
        for level in levels:
            codes = np.zeros(values.rows, np.int8)
            column = (
                pd.Categorical.from_codes(codes, [level]) if isinstance(level, str) else np.full(values.rows, level)
            )
            changed = {own.text: self._evaluated(own, sample, name, column) for own in using}
            part, _ = self._part(texts, replace(values, columns=values.columns | changed))
            eta = rest + part.times(self.params[:, places])
            if offset in changed:
                eta += self._offset_gains * (changed[offset] - sample.matrix.block.offset)
            slopes = sample.counts * self.mean.slopes(eta)
            gradient = sample.matrix.sums(slopes)
            gradient[:, places] = part.sums(slopes)
            yield np.append(sample.counts @ self.mean.value(eta), gradient)

    def _derivative(
        self, sample: Sample, name: str, using: list[Expression], spread: float, slopes: np.ndarray, bends: np.ndarray
    ) -> np.ndarray:
        assert sample.values is not None
        change, gradient = np.zeros(slopes.shape), np.zeros(self.params.shape)
        for expression in using:
            values = sample.values.columns[expression.text]
            if isinstance(values, pd.Categorical) or values.dtype.kind == "b":  # a step has no slope
                self.steps.note(name, expression.text)
                continue
            derivative = self._differenced(expression, sample, name, spread)
            derivatives = replace(sample.values, columns=sample.values.columns | {expression.text: derivative})
            part, places = self._part({expression.text}, derivatives)
            change += part.times(self.params[:, places])
            gradient[:, places] += part.sums(slopes)
            if expression.text == self.rows.table.texts.get("offset"):
                change += self._offset_gains * derivative
        return np.append(np.vdot(slopes, change), gradient + sample.matrix.sums((bends * change[:, None]).sum(axis=0)))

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
        is_level_or_jump = np.isclose(near, _WIDER * wide, rtol=0.01, atol=0)

        def is_beyond_rounding(slopes: np.ndarray) -> np.ndarray:
            assert sample.values is not None
            changes = np.abs(slopes.T * steps).T
            return changes > _LEAST_JUMP * np.abs(sample.values.columns[expression.text])

        lies_at_a_jump = (is_level_or_jump & is_beyond_rounding(near)).any()
        has_fine_steps = np.mean((near == 0) & is_beyond_rounding(wide)) > _BESIDE_KINKS
        self.steps.note(name, expression.text, not is_level_or_jump.all(), bool(lies_at_a_jump or has_fine_steps))
        return np.where(is_level_or_jump, 0.0, near)


def margins(fit: FitValues, query: Query, chosen: str | Sequence[str] | None, alpha: float) -> pd.DataFrame:
    if link_of(fit) != "identity":
        fit._inner.refuse_effects("margins, under a link other than the identity,")
    fit._reference.critical_value(alpha)  # before any data is read
    rows = FittedRows(fit, query, "margins")
    names = rows.names if chosen is None else list(dict.fromkeys(np.atleast_1d(chosen).tolist()))
    for name in names:
        rows.require(name, rows.names)
    variables = rows.survey(names) if rows.design else {}
    labels = {name: _labels(name, rows.levels(name, variables[name]) if variables else None) for name in names}

    absorbed = doubts.absorbed_variables(rows, names)
    doubts.warn_of_absorbed(absorbed)
    tables = [_table_of(fit, labels[name], np.nan, np.nan, alpha) for name in absorbed]
    others = [name for name in names if name not in absorbed]
    coefficients = {name: places for name in others if (places := _own_coefficients(rows, name))}
    for name, places in coefficients.items():
        tables.append(_table_of(fit, labels[name], fit.params[places], fit.bse[places], alpha))
    averaged = {name: labels[name] for name in others if name not in coefficients}
    if not tables:
        return _averaged(rows, averaged, variables, alpha)
    if averaged:
        tables.append(_averaged(rows, averaged, variables, alpha))
    return pd.concat(tables).loc[[label for name in names for label in labels[name]]]


def _own_coefficients(rows: FittedRows, name: str) -> slice | None:
    """The places of an eliminated factor's coefficients, if they are its effects.

    That holds under the identity link, for a factor that is in no other term. It spares a pass for each level.
    """
    fit, factor = rows.fit, Elimination.of(rows.design)
    if not (factor and rows.design and rows.design.intercept and link_of(fit) == "identity"):
        return None
    if fit._inner.effects or fit._inner.dependence or not rows.coded_levels(name):
        return None
    texts = {own.text for own in rows.table.expressions if name in own.columns}
    terms = [own.term for own in rows.design.products if texts & {coding.text for coding in own.codings}]
    return factor.places if terms == [factor.term] and rows.table.texts.get("offset") not in texts else None


def _averaged(
    rows: FittedRows, labels: dict[str, list[str]], variables: dict[str, Variable], alpha: float
) -> pd.DataFrame:
    """The table of the variables that have `labels`, from a pass over the rows."""
    fit, names = rows.fit, list(labels)
    variables = {name: variables[name] for name in names} if rows.design else {}
    by_mean = [_Effects(rows, mean) for mean in means_of(fit)]
    every_label = [label for own in labels.values() for label in own]
    shape = len(by_mean), len(every_label), 1 + by_mean[0].params.size

    def bounded() -> AbstractContextManager[None]:
        what = f"The margins of {len(every_label):,} variables and levels, on {len(fit.params):,} coefficients,"
        widest = max(names, key=lambda name: len(labels[name]), default="")
        advice = f"Name those that you need in variables=, and leave out {widest}. to_frame has its coefficients."
        return within_memory(_WORKING_COPIES * math.prod(shape), what, advice)

    def own() -> tuple[np.ndarray, float, doubts.Steps]:
        with (
            bounded(),
            progress.bar(rows.shows_progress, "Margins", unit=" rows", unit_scale=True) as bar,
            np.errstate(all="ignore"),
        ):
            sums, count = np.zeros(shape), 0.0
            for sample in rows.samples():
                for effects, totals in zip(by_mean, sums, strict=True):
                    if rows.design:
                        totals += np.reshape(list(effects.of_formula(sample, variables)), totals.shape)
                    else:
                        totals += effects.of_matrix(sample, [rows.layout.names.index(name) for name in names])
                count += sample.counts.sum()
                bar.update(len(sample.counts))
        return sums, count, by_mean[0].steps

    sums, count, steps = rows.comm.share(own, "the marginal effects")
    doubts.warn_of_steps(steps.found + doubts.absorbed_steps(rows, names))
    has_error = np.array([not _rests_on_a_bound(rows, name) for name in names for _ in labels[name]], bool)
    with bounded():
        return _table(fit, [effects.mean for effects in by_mean], every_label, sums / count, has_error, alpha)


def _labels(name: str, levels: list[Level] | None) -> list[str]:
    return [name] if levels is None else [f"{name}[T.{level}]" for level in levels[1:]]


def _rests_on_a_bound(rows: FittedRows, variable: str) -> bool:
    held = set(rows.fit.details.get("on_a_bound", ()))
    if not (held and rows.design):
        return variable in held
    texts = {own.text for own in rows.table.expressions if variable in own.columns}
    return any(held & set(own.names) for own in rows.design.products if texts & {coding.text for coding in own.codings})


def _not_estimable(fit: FitValues, by_coefficient: np.ndarray, by_parameter: np.ndarray) -> np.ndarray:
    """A mask of the labels, from the gradients of each mean's effects."""
    if dependence := fit._inner.dependence:
        lines = by_coefficient.reshape(*by_coefficient.shape[:2], -1, len(dependence.mix))
        faults = dependence.broken(lines @ dependence.mix, np.abs(lines) @ np.abs(dependence.mix))
    else:
        faults = by_parameter[..., ~(fit._inner.require_covariance().known | fit._on_a_bound)]
    return np.asarray(faults.any(axis=(0, 2)))


def _table(
    fit: FitValues, means: list[Mean], labels: list[str], sums: np.ndarray, has_error: np.ndarray, alpha: float
) -> pd.DataFrame:
    """`sums` has a line for each mean and label."""
    covariance, effects = fit._inner.require_covariance(), sums[..., 0]
    gradients = np.stack([own @ mean.ties for own, mean in zip(sums[..., 1:], means, strict=True)])
    unknown = _not_estimable(fit, sums[..., 1:], gradients) | ~np.isfinite(effects).all(axis=0)
    if unknown.any():
        warn(RankWarning(f"These effects are not estimable, and are NaN: {listing(np.array(labels)[unknown])}."))

    index: pd.Index = pd.Index(labels, name="variable")
    if fit._is_ordinal:  # P(y = k) = P(y <= k) - P(y <= k - 1), and nothing has an effect on 0 or 1
        effects, gradients = (np.diff(own, axis=0, prepend=0.0, append=0.0) for own in (effects, gradients))
        index = pd.MultiIndex.from_product([labels, fit.details["classes"]], names=["variable", "class"])
    lines = gradients.swapaxes(0, 1).reshape(len(index), len(fit.params))
    errors = np.sqrt(covariance.variances((lines - lines[:, :1] * covariance.shift) * covariance.known))
    unknown, has_error = unknown.repeat(len(effects)), has_error.repeat(len(effects))
    if fit._has_vanished_error.any():  # an effect that rests only on such coefficients has no error either
        has_error &= lines[:, ~fit._has_vanished_error].any(axis=1)
    errors = np.where(has_error & ~unknown, errors, np.nan)
    return _table_of(fit, index, np.where(unknown, np.nan, effects.T.ravel()), errors, alpha)


def _table_of(
    fit: FitValues, index: list[str] | pd.Index, effects: Numbers, errors: Numbers, alpha: float
) -> pd.DataFrame:
    index = index if isinstance(index, pd.Index) else pd.Index(index, name="variable")
    table = fit._reference.table(np.full(len(index), effects), np.full(len(index), errors), alpha)
    return pd.DataFrame(table, index).rename(columns={"estimate": "effect", "std_error": "bse", "p_value": "pvalue"})
