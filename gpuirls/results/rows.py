"""A fit's values on one block of rows: predictors, means, residuals and leverage. They are computed on the CPU."""

import functools
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import scipy  # it loads scipy.special, which is slow, only when that is used
from numpy.typing import ArrayLike

from gpuirls import resources
from gpuirls.backends.basis import Basis
from gpuirls.backends.cpu.device import Cpu
from gpuirls.backends.cpu.lengths import suits_a_triangle
from gpuirls.backends.dense import lines, predictor
from gpuirls.backends.request import Request
from gpuirls.design.block import Block
from gpuirls.errors import UNSEEN_ADVICE, DataError
from gpuirls.inference.covariance import Symmetric
from gpuirls.results import means, survival
from gpuirls.results.means import at_predictors, link_of
from gpuirls.results.values import FitValues, RowFamily
from gpuirls_kernels.rows import glm, robust

if TYPE_CHECKING:
    from gpuirls.results.effects import Effects

_LEAST_SQUARES = RowFamily("gaussian", 0.0)  # gives the residuals of a model that has no family
_MODELS_WITH_LEVERAGE = ("glm", "wls", "rlm")
# A robust fit through most of its rows has a scale of zero, which cannot divide. Residuals of rounding's size, in
# proportion to the coefficients, then count as small. The floor serves where the coefficients are all zero too.
_ROUNDING, _LEAST_SCALE = 1e-13, 1e-150


def has_leverage(fit: FitValues) -> bool:
    return fit._inner.inverse_gram is not None and fit.model in _MODELS_WITH_LEVERAGE


class Rows:
    """One block of complete rows, under a fit that has a linear predictor."""

    def __init__(self, fit: FitValues, block: Block, refuses_unseen: bool = False) -> None:
        assert fit._inner.layout is not None
        self.fit = fit
        self.block = block
        self._layout = fit._inner.layout
        self._params = np.nan_to_num(fit.params)  # an aliased column takes no part
        self._family = fit._inner.family or _LEAST_SQUARES
        self._link = link_of(fit)
        self._cpu = Cpu(Basis.centred_at(self._layout), resources.threads([resources.cores()]))
        self._limits: np.ndarray | None = None  # of eta, where it has no finite value, and zero elsewhere
        self._unconnected = 0
        if fit._is_ordinal:
            self._params = means.ordinal_slopes(fit)
        if fit._is_inflated:
            self._params, self._inflation = means.inflated_coefficients(fit)
        if fit._inner.effects:
            self._absorb(fit._inner.effects, refuses_unseen)

    def _absorb(self, effects: "Effects", refuses_unseen: bool) -> None:
        """The effects join the offset."""
        block, levels = self.block, effects.levels_of(self.block.keys)
        for factor, own in zip(effects.factors, levels, strict=True):
            if refuses_unseen and own.min() < 0:
                where = block.origin.name(int(own.argmin()))
                raise DataError(
                    f"The combination of {factor.term.name} in {where} is not one of the fit's levels. {UNSEEN_ADVICE}"
                )
        of_slopes = [predictor(self._cpu, replace(block, offset=None), each.params) for each in effects.directions]
        total, limits = effects.total(levels), effects.limits(levels, of_slopes, self._family.name == "binomial")
        # A singleton has no effects, even where dropping it has left one of its levels separated.
        is_unknown = np.isnan(total) & ((limits == 0) | bool(self.fit.details["singleton_rows"]))
        self._limits = np.where(is_unknown, np.nan, limits)
        self._unconnected = int((effects.unconnected(levels) & (self._limits == 0)).sum())
        offset = np.where(self._limits == 0, total, 0.0)
        self.block = replace(block, offset=offset if block.offset is None else offset + block.offset)
        self._params = np.append(0.0, self._params)

    def _in_the_limit(self, values: np.ndarray, at_lowest: ArrayLike, at_highest: ArrayLike) -> np.ndarray:
        if self._limits is None:
            return values
        return np.select(
            [self._limits == 0, self._limits < 0, self._limits > 0], [values, at_lowest, at_highest], np.nan
        )

    @functools.cached_property
    def eta(self) -> np.ndarray:
        """The linear predictor. A multinomial fit has a column for each class, and that of the base class is zero."""
        width = len(self._layout.names)
        if not self.fit._is_multinomial:
            # In rcm, the categories' probabilities come before the columns' coefficients.
            return self._in_the_limit(predictor(self._cpu, self.block, self._params[-width:]), -np.inf, np.inf)
        by_class = [predictor(self._cpu, self.block, params) for params in self._params.reshape(-1, width)]
        return np.column_stack([np.zeros(self.block.rows), *by_class])

    @functools.cached_property
    def zeta(self) -> np.ndarray:
        """The logit of an extra zero, in a zero-inflated fit."""
        return predictor(self._cpu, replace(self.block, offset=None), self._inflation)

    def mean(self) -> np.ndarray:
        if self.fit._is_inflated:
            return means.inflated_mean(self.fit).value(np.stack([self.eta, self.zeta]))
        return self._in_the_limit(self.mean_at(self.eta), 0.0, 1.0 if self._family.name == "binomial" else np.inf)

    def mean_at(self, eta: np.ndarray) -> np.ndarray:
        if self.fit._is_multinomial:
            return scipy.special.softmax(eta, axis=1)
        if self.fit._is_ordinal:
            return means.class_probabilities(self.fit, eta)
        if self.fit.model == "aft":
            return survival.mean(self.fit.settings["dist"], self.fit.scale, eta)
        if self._link == "identity":
            return eta
        return at_predictors(glm.mean(self._link), eta)

    def eta_variance(self) -> np.ndarray:
        """x' V x, for the coefficients' covariance V."""
        covariance = self.fit._inner.require_covariance()
        return covariance.gain * self._quadratic_forms(covariance.centred)

    def leverage(self) -> np.ndarray:
        """h = w x' (X'WX)^-1 x, for the working weight w."""
        inverse_gram = self.fit._inner.inverse_gram
        self.fit._inner.refuse_effects("leverage")
        if inverse_gram is None or not has_leverage(self.fit):
            raise DataError("Leverage is defined for glm, wls and rlm fits that have standard errors.")
        return self._working_weights() * self._quadratic_forms(inverse_gram)

    def residuals(self, kind: str) -> np.ndarray:
        if kind == "response":
            return self.block.y - self.mean()
        if self.fit._is_inflated:
            return self._inflated_residuals()
        row = glm.residual(self._family.name, self._link, pearson=kind != "deviance")
        values = self._cpu.values(self.block, Request(row, self._params, glm.Shape(self._family.shape)))
        if self._limits is None:
            return values
        gap = self.block.y - self.mean()
        perfect_or_impossible = np.where(gap == 0, 0.0, gap * np.inf)
        return self._in_the_limit(values, perfect_or_impossible, perfect_or_impossible)

    def _inflated_residuals(self) -> np.ndarray:
        """Pearson's, for the variance (1 - pi) mu (1 + mu (pi + 1 / theta))."""
        mean, weights = self.mean(), 1.0 if self.block.weights is None else self.block.weights
        excess = means.chance_of_extra_zero(self.zeta) + 1 / (self.fit.theta or np.inf)
        return (self.block.y - mean) * np.sqrt(weights / (mean * (1 + np.exp(self.eta) * excess)))

    def robust_weights(self) -> np.ndarray:
        """psi(u) / u, for the residual u in units of the scale."""
        scale = self.fit.scale or _ROUNDING * np.abs(self._params).sum() + _LEAST_SCALE
        weights = self._robust_working_weights(scale)
        return weights if self.block.weights is None else weights / self.block.weights

    def count_not_estimable(self) -> int:
        """The rows that break a dependence that held among the fitted columns."""
        dependence = self.fit._inner.dependence
        if dependence is None:
            return self._unconnected
        without_offset = replace(self.block, offset=None)
        mixed = predictor(self._cpu, without_offset, dependence.mix)
        magnitude = predictor(self._cpu, without_offset, np.abs(dependence.mix))
        return int(dependence.broken(mixed, magnitude).sum())

    def _quadratic_forms(self, matrix: Symmetric) -> np.ndarray:
        """x' M x for the design's rows, centred as the covariance is."""
        shift = self.fit._inner.require_covariance().shift
        centring = self._cpu.with_basis(Basis.centred_at(self._layout, shift))
        with resources.serial_blas:  # whose idle threads would spin beside the sweep's
            if suits_a_triangle(centring.basis, self.block.rows) and (root := matrix.whole_root()) is not None:
                return centring.squared_lengths(self.block, root)
        values = np.empty(self.block.rows)
        for rows, piece in lines(centring, self.block):
            values[rows] = matrix.quadratic_forms(piece)
        return values

    # The calls of compiled row functions.

    def _working_weights(self) -> np.ndarray:
        row = glm.fit(self._family.name, self._link)
        _, curvature = self._cpu.terms(self.block, Request(row, self._params, glm.Shape(self._family.shape)))
        return curvature

    def _robust_working_weights(self, scale: float) -> np.ndarray:
        """The prior weight times the robust one."""
        row = robust.fit(self.fit.settings["norm"])
        _, curvature = self._cpu.terms(
            self.block, Request(row, self._params, robust.Scaled(scale, *self.fit.settings["tuning"]))
        )
        return curvature
