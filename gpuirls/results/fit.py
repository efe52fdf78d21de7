"""The result of every model."""

import functools
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from gpuirls.design.dependence import Dependence
from gpuirls.design.observations import Observations
from gpuirls.errors import DataError, number


@dataclass(frozen=True)
class Inner:
    """What inference and prediction need. The matrices are for columns centred at `shift`, where they are stable."""

    layout: Any  # None if the model has no linear predictor
    shift: np.ndarray
    inverse: np.ndarray | None  # of the weighted Gram; it gives the leverages
    cov: np.ndarray | None  # if absent, `inverse` serves
    gain: float | None  # multiplies the covariance; None if the model has none
    known: np.ndarray  # a mask of the coefficients that have a standard error
    student: bool = False
    family: tuple[str, float] | None = None  # the row functions' name for it, and its shape
    design: Any = None
    vectors: dict[str, str | None] = field(default_factory=dict)  # a block's field -> its column, or None for an array
    # Where those matrices are ill-conditioned: a root of `inverse`, then the root and meat of the whole covariance.
    factored: list[np.ndarray] | None = None
    observations: Observations | None = None
    dependence: Dependence | None = None  # among the columns, if some are aliased
    source: Any = None  # the data that was fitted; never saved
    curve: Any = None  # the user's function in nls; never saved

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"source": None, "curve": None}

    def centred_cov(self) -> np.ndarray:
        matrix = self.inverse if self.cov is None else self.cov
        if matrix is None or self.gain is None:
            raise DataError("This fit has no covariance: it is penalized, or was solved without a Gram.")
        return self.gain * matrix


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """An immutable fitted model. A statistic that the model does not have is None."""

    names: tuple[str, ...]
    params: np.ndarray
    nobs: float
    df_resid: float
    converged: bool
    n_iter: int
    scale: float = 1.0
    llf: float | None = None
    aic: float | None = None
    bic: float | None = None
    deviance: float | None = None
    null_deviance: float | None = None
    objective: float | None = None
    theta: float | None = None
    corr_param: Any = None
    details: dict[str, Any] = field(default_factory=dict)  # what only one model or solver has
    model: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    formula: str | None = None
    n_dropped: int = 0
    history: tuple[Any, ...] = ()
    device: str = "cpu"
    topology: str = ""
    _inner: Inner

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            elif isinstance(value, float | np.generic):
                whole = name in ("nobs", "df_resid") and float(value).is_integer()
                vars(self)[name] = int(value) if whole else value.item() if isinstance(value, np.generic) else value

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"<gpuirls.Fit: {self.model}, {len(self.names)} coefficients, {self.nobs:,} rows, {state}>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.params, dtype)

    @property
    def approximate(self) -> bool:
        """Whether the estimate comes from a sample of the rows."""
        return bool(self.details.get("approximate"))

    def cov_params(self) -> np.ndarray:
        """The coefficients' covariance. Rows and columns are NaN where there is no standard error."""
        inner = self._inner
        if inner.gain is None:
            return np.full((len(self.names),) * 2, np.nan)
        if inner.factored:
            root, meat = inner.factored[1].copy(), inner.factored[2]
            root[0] -= inner.shift @ root
            cov = root @ meat @ root.T
        else:
            cov = inner.centred_cov()
            cov[0] -= inner.shift @ cov
            cov[:, 0] -= cov @ inner.shift
        cov[~inner.known], cov[:, ~inner.known] = np.nan, np.nan
        return cov

    @functools.cached_property
    def bse(self) -> np.ndarray:
        variances = np.full(len(self.names), np.nan) if self._inner.gain is None else self.cov_params().diagonal()
        return _frozen(np.sqrt(np.maximum(variances, 0.0)))

    @functools.cached_property
    def tvalues(self) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return _frozen(self.params / self.bse)

    @functools.cached_property
    def pvalues(self) -> np.ndarray:
        size = -np.abs(self.tvalues)
        return _frozen(2 * (special.stdtr(self.df_resid, size) if self._inner.student else special.ndtr(size)))

    def _critical(self, alpha: float) -> float:
        upper = 1 - number("alpha", alpha, below=1) / 2
        return special.stdtrit(self.df_resid, upper) if self._inner.student else special.ndtri(upper)

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Wald intervals: a row of (lower, upper) for each coefficient."""
        return self.params[:, None] + np.outer(self.bse, [-1, 1]) * self._critical(alpha)

    def to_frame(self, alpha: float = 0.05) -> Any:
        """The coefficient table, as a pandas data frame."""
        import pandas as pd

        lower, upper = self.conf_int(alpha).T
        columns = {"estimate": self.params, "std_error": self.bse, "statistic": self.tvalues, "p_value": self.pvalues}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper}, index=pd.Index(self.names, name="term"))

    def summary(self) -> str:
        """Text to print, which a notebook shows as a table."""
        from gpuirls.results.summary import Summary

        return Summary(self)

    def predict(self, data: Any = None, *, kind: str = "mean", offset: Any = None, **options: Any) -> np.ndarray:
        """One value for each row of `data`, or of the data that was fitted. Incomplete rows get NaN.

        `kind` is "mean" or "link". An `aft` fit also takes "quantile" with `q=`, and "survival" with `time=`.
        """
        from gpuirls.results.rows import predict

        return predict(self, data, kind, offset, options)

    def predict_interval(self, data: Any = None, *, alpha: float = 0.05, offset: Any = None, **options: Any) -> Any:
        """A data frame of the mean and its confidence limits."""
        from gpuirls.results.rows import predict_interval

        return predict_interval(self, data, alpha, offset, options)

    def residuals(self, data: Any = None, y: Any = None, *, kind: str | None = None, **vectors: Any) -> np.ndarray:
        """`kind` is "response", "pearson" or "deviance", which is a GLM's default, as in R."""
        from gpuirls.results.rows import residuals

        return residuals(self, data, y, kind, vectors)

    def robust_weights(self, data: Any = None, y: Any = None, **vectors: Any) -> np.ndarray:
        """The weight, from 0 to 1, that an `rlm` fit gives each row."""
        from gpuirls.results.rows import robust_weights

        return robust_weights(self, data, y, vectors)

    def leverage(self, data: Any = None, y: Any = None, **vectors: Any) -> np.ndarray:
        """The diagonal of the hat matrix."""
        from gpuirls.results.rows import leverage

        return leverage(self, data, y, vectors)

    def wald_test(self, hypothesis: Any, value: Any = 0.0) -> Any:
        """Tests that some coefficients, all of a term's, or the combinations in a matrix's rows equal `value`."""
        from gpuirls.results.comparison import wald_test

        return wald_test(self, hypothesis, value)

    def plot_convergence(self) -> Any:
        """A Matplotlib figure of the objective and the time by stage."""
        from gpuirls.results.plots import convergence

        return convergence(self)

    def plot_diagnostics(self, data: Any = None, y: Any = None, **vectors: Any) -> Any:
        """A Matplotlib figure of the residuals against fitted values, normal quantiles and leverage."""
        from gpuirls.results.plots import diagnostics

        return diagnostics(self, data, y, vectors)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the fit for `gpuirls.load`. A file already there is replaced only once the new one is whole."""
        from gpuirls.results.storage import save

        save(self, path)


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
