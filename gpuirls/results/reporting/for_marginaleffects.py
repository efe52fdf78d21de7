"""A fit as a model of marginaleffects, which differences predictions in the data and in the coefficients.

Each prediction is the public `predict` of a copy of the fit with other `params`. So any model works, as long as `params`
holds all that its predictions depend on. `_require_whole_covariance` knows those where it does not.
"""

from dataclasses import replace
from typing import Any, Protocol, cast

import numpy as np
import pandas as pd
import polars as pl
from marginaleffects.classes import ModelAbstract, ModelVault
from marginaleffects.utils import get_type_dictionary

from gpuirls.errors import DataError
from gpuirls.options import TableLike
from gpuirls.results.means import link_of
from gpuirls.results.query import Query
from gpuirls.results.reporting import description
from gpuirls.results.reporting.model_frame import ModelFrame, model_frame
from gpuirls.results.values import FitValues

_FACTOR = "character"  # marginaleffects' type for a variable whose levels are compared
# In the rows of a comparison, marginaleffects names the variable that changes and what is made of the two predictions.
_TERM, _COMPARISON = "term", "marginaleffects_comparison"
_DIFFERENCES = ("difference", "dydx", "dyex")  # the start of the names of those in which a constant cancels
# marginaleffects refuses a table that has a column with one of these names, which it uses in its results.
_RESERVED = frozenset({
    "rowid", "type", "group", "term", "contrast", "estimate", "std_error", "statistic", "p_value", "s_value",
    "conf_low", "conf_high",
})  # fmt: skip


class _Predicts(Protocol):
    """`Fit`, whose module imports this one."""

    def predict(self, data: TableLike, **options: Any) -> np.ndarray: ...


def _series(name: str, column: pd.Series, levels: list | None) -> pl.Series:
    """Labels become an Enum, whose first level is marginaleffects' reference."""
    values = np.asarray(column)
    if values.dtype.kind == "f":
        return pl.Series(name, values.astype(float, copy=False))  # single precision would round a slope's step away
    if values.dtype.kind != "O":
        return pl.Series(name, values)
    labels = [str(value) for value in values]
    found = set(labels)
    fitted = [str(level) for level in levels or () if str(level) in found]
    return pl.Series(name, labels, pl.Enum([*fitted, *sorted(found.difference(fitted))]))


def _as_polars(frame: ModelFrame) -> pl.DataFrame:
    """Leaves out a column with a reserved name, such as clusters called `group`, unless a prediction reads it."""
    names = [name for name in frame.rows if name in frame.needed or name not in _RESERVED]
    return pl.DataFrame([_series(name, frame.rows[name], frame.levels.get(name)) for name in names])


class MarginaleffectsModel(ModelAbstract):
    """Aliased coefficients are left out, since a NaN among them would spread to every standard error."""

    def __init__(self, fit: FitValues, query: Query, kind: str) -> None:
        if fit._inner.design is None or fit._inner.layout is None:
            raise DataError("marginaleffects changes a table's columns, so it needs a fit of a formula's terms.")
        frame = model_frame(fit, fit._inner.design, query)
        self._fit, self._kind, self._is_estimated = fit, kind, ~np.isnan(fit.params)
        # marginaleffects cannot compare dates, and one among the predictors would stop the effects of all the others.
        self._predictors = [name for name in frame.predictors if frame.rows[name].dtype.kind not in "mM"]
        self._offset_column = frame.offset_column
        self._factors = [name for name in frame.needed if name in frame.levels or name in self._absorbed_columns()]
        # marginaleffects refers its statistics to t on this many degrees of freedom.
        self.df_resid = float(fit._reference.df_resid) if fit._reference.student else np.inf

        rows = _as_polars(frame)
        if fit._inner.effects:  # a singleton that was dropped has no effects, and would make every average NaN
            rows = rows.filter(~np.isnan(self._predict(fit.params, rows)))
        vault = ModelVault(
            coef=fit.params[self._is_estimated],
            coefnames=np.array(fit.names)[self._is_estimated],
            # marginaleffects parses this only to drop incomplete rows, and the fit's own may have syntax that it lacks.
            formula="~ " + " + ".join(["1", *(f"`{name}`" for name in frame.needed)]),
            modeldata=rows,
            package="gpuirls",
            variable_names=frame.needed,
        )
        super().__init__(fit, vault)

    def validation(self) -> None:
        """In place of the base's, which refuses `scale(x)` and `C(number)` as it cannot code them for new rows."""
        self.response_name = self.find_response()
        types = get_type_dictionary(modeldata=self.get_modeldata())
        self.vault.variables_type = types | {name: _FACTOR for name in self._factors if types[name] != "boolean"}

    def find_response(self) -> str:
        return description.response_name(self._fit)

    def find_predictors(self) -> list[str]:
        return list(self._predictors)  # the caller sorts it in place

    def get_vcov(self, vcov: object = True) -> np.ndarray | None:
        if vcov is False or vcov is None:
            return None
        if vcov is not True:
            raise DataError(f"vcov={vcov!r} is not offered. Choose the covariance when you fit, with cov=.")
        if self._fit._inner.covariance is None:
            raise DataError("This fit has no covariance. Pass vcov=False for estimates without standard errors.")
        cov, is_held = self._fit._inner.covariance.matrix(), self._fit._on_a_bound
        cov[is_held] = cov[:, is_held] = 0.0  # a coefficient on its bound is a constant
        return cov[np.ix_(self._is_estimated, self._is_estimated)]

    def get_df(self) -> float:
        """Only a joint test asks for this. It takes the variables for the coefficients, and would test the wrong ones."""
        if list(self.get_coefnames()) not in (self._predictors, ["Intercept", *self._predictors]):
            raise DataError("marginaleffects' joint test needs one coefficient for each variable. Use fit.wald_test.")
        return self._fit._reference.df_resid

    def get_exog(self, newdata: pl.DataFrame) -> pl.DataFrame:
        return newdata  # `predict` codes the rows itself

    def get_predict(self, params: np.ndarray, newdata: pl.DataFrame) -> pl.DataFrame:
        """A row for each prediction. Several for each row of the data, as of classes, are told apart by `group`."""
        if not np.array_equal(params, self.get_coef()):  # only standard errors need other coefficients
            self._require_whole_covariance(newdata)
        with_aliased = np.full(len(self._is_estimated), np.nan)
        with_aliased[self._is_estimated] = params
        values, rowid = self._predict(with_aliased, newdata), np.arange(newdata.height, dtype=np.int32)
        if values.ndim == 1:
            return pl.DataFrame({"rowid": rowid, "estimate": values})
        groups = [str(label) for label in self._fit.details.get("classes", range(values.shape[1]))]
        return pl.DataFrame(
            {
                "rowid": np.tile(rowid, len(groups)),
                "group": pl.Series(np.repeat(groups, newdata.height), dtype=pl.Enum(groups)),
                "estimate": values.ravel(order="F"),
            }
        )

    def _predict(self, params: np.ndarray, rows: pl.DataFrame) -> np.ndarray:
        offset = None
        if self._offset_column and self._offset_column in rows.columns:
            offset, rows = rows[self._offset_column].to_numpy(), rows.drop(self._offset_column)
        return cast(_Predicts, replace(self._fit, params=params)).predict(rows, kind=self._kind, offset=offset)

    def _absorbed_columns(self) -> list[str]:
        inner = self._fit._inner
        return [inner.design.vectors[key] for key in inner.effects.labels] if inner.effects and inner.design else []

    def _require_whole_covariance(self, rows: pl.DataFrame) -> None:
        """The delta method would otherwise take the estimates that are not among `params` for known constants."""
        fit, advice = self._fit, "Pass vcov=False for estimates without standard errors."
        has_estimated_scale = fit.model == "aft" and fit.settings["dist"] != "exponential"
        if has_estimated_scale and self._kind != "link":
            raise DataError(
                "These standard errors need the covariance of aft's scale with its coefficients, which the fit does not "
                f"keep. {advice} Or use adapt_to('marginaleffects', kind='link')."
            )
        if fit._inner.effects and not self._effects_cancel(rows):
            raise DataError(
                "These standard errors need the covariance of the absorbed effects, which is not formed. The effects "
                f"cancel only in slopes and differences of the linear predictor. {advice}"
            )

    def _effects_cancel(self, rows: pl.DataFrame) -> bool:
        is_linear = self._kind == "link" or link_of(self._fit) == "identity"
        if not is_linear or _COMPARISON not in rows.columns:
            return False
        # A crossed comparison has one term, and a column for each variable that changes.
        changed = {
            *rows[_TERM].unique(),
            *(name.removeprefix("contrast_") for name in rows.columns if "contrast_" in name),
        }
        are_differences = all(name.startswith(_DIFFERENCES) for name in rows[_COMPARISON].unique())
        return are_differences and changed.isdisjoint(self._absorbed_columns())
