"""The result of every model, as users see it."""

import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from gpuirls.errors import DataError, choice
from gpuirls.inference.significance import TestResult
from gpuirls.options import PerRow, TableLike
from gpuirls.results import coefficient_plots, diagnostics, hypotheses, intervals, plots, prediction, storage
from gpuirls.results.analysis import Analysis
from gpuirls.results.over_dask import by_row, over_ranks
from gpuirls.results.query import Query
from gpuirls.results.reporting.methods import Reporting
from gpuirls.results.summary import Summary

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Analysis, Reporting):
    """An immutable fitted model, which every model function returns.

    A statistic that the model does not have is None.

    Attributes
    ----------
    names : tuple of str
        The coefficients' names.
    params : ndarray
        The coefficients. An aliased one is NaN.
    bse, tvalues, pvalues : ndarray
        Their standard errors, Wald statistics and two-sided p-values, with NaN where there is none.
    nobs : int or float
        The observations: rows of weight zero do not count, and frequency weights do.
    df_resid : int or float
        The residual degrees of freedom.
    converged : bool
        Whether the solver reached a verified solution.
    n_iter : int
        The iterations that it took.
    scale : float
        The dispersion, which is a variance, in `glm`, `wls`, `gee` and `irls`. In `rlm`, `aft` and `nls`, the scale of
        the errors.
    llf, aic, bic : float or None
        The log-likelihood and the information criteria.
    deviance, null_deviance : float or None
        Of this model, and of the null model.
    objective : float or None
        What was minimized, where that is not the deviance alone.
    theta : float or None
        The negative binomial's shape.
    corr_param : float, ndarray or None
        The working correlation of `gee`.
    details : dict
        What only one model or solver has, such as a penalty's path.
    approximate : bool
        Whether the estimate comes from a sample of the rows.
    model : str
        The name of the function that made the fit.
    settings : dict
        That function's own options.
    formula : str or None
        None for a fit from a matrix.
    n_dropped : int
        The incomplete rows that were left out.
    history : tuple
        The `name`, `objective` and `seconds` of each stage of the fit.
    device, topology : str
        The kind of device that ran the fit, and a description of its ranks, threads and GPUs.

    Examples
    --------
    >>> import gpuirls
    >>> data = {"dose": [1, 2, 3, 4, 5, 6], "count": [2, 3, 6, 7, 12, 19]}
    >>> fit = gpuirls.glm("count ~ dose", data, family="poisson")
    >>> fit
    <gpuirls.Fit: glm, 2 coefficients, 6 rows, converged>
    >>> fit.names
    ('Intercept', 'dose')
    >>> fit.params.round(3), fit.bse.round(3)
    (array([0.29 , 0.441]), array([0.48 , 0.099]))
    """

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"<gpuirls.Fit: {self.model}, {len(self.names)} coefficients, {self.nobs:,} rows, {state}>"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        """A fit stands for its coefficients, as in `start=earlier_fit`."""
        return np.array(self.params, dtype)

    def cov_params(self) -> np.ndarray:
        """The coefficients' covariance.

        Returns
        -------
        ndarray
            A square matrix in the order of `names`. Rows and columns are NaN where there is no standard error.

        Examples
        --------
        >>> import gpuirls
        >>> data = {"dose": [1, 2, 3, 4, 5, 6], "count": [2, 3, 6, 7, 12, 19]}
        >>> fit = gpuirls.glm("count ~ dose", data, family="poisson")
        >>> fit.cov_params().round(3)
        array([[ 0.231, -0.045],
               [-0.045,  0.01 ]])
        """
        if self._inner.covariance is None:
            return np.full((len(self.names), len(self.names)), np.nan)
        cov = self._inner.covariance.matrix()
        cov[self._has_vanished_error] = cov[:, self._has_vanished_error] = np.nan
        return cov

    def conf_int(
        self, alpha: float = 0.05, *, method: str = "wald", data: TableLike = None, y: PerRow = None, **options: Any
    ) -> np.ndarray:
        """Confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.
        method : {"wald", "profile"}, default "wald"
            A profile, as in R's `confint`, refits a `glm` or `wls` with each coefficient held in turn.
        data, y, **options : optional
            For a profile, as in `anova`.

        Returns
        -------
        ndarray
            A row of (lower, upper) for each coefficient.

        Examples
        --------
        >>> import gpuirls
        >>> data = {"dose": [1, 2, 3, 4, 5, 6], "count": [2, 3, 6, 7, 12, 19]}
        >>> fit = gpuirls.glm("count ~ dose", data, family="poisson")
        >>> fit.conf_int(alpha=0.1).round(2)
        array([[-0.5 ,  1.08],
               [ 0.28,  0.6 ]])
        >>> fit.conf_int(alpha=0.1, method="profile").round(2)
        array([[-0.55,  1.03],
               [ 0.28,  0.61]])
        """
        query = Query(data, options, y)
        if choice("method", method, ("wald", "profile")) == "profile":
            return over_ranks(functools.partial(intervals.profile_limits, alpha=alpha), self, query)
        if query.has_new_input:
            raise TypeError("A Wald interval takes only alpha. Data and its options go with method='profile'.")
        margin = self.bse * self._reference.critical_value(alpha)
        return np.column_stack([self.params - margin, self.params + margin])

    def to_frame(self, alpha: float = 0.05) -> "pd.DataFrame":
        """The coefficient table, as a data frame.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level of the limits.

        Returns
        -------
        pandas.DataFrame
            A row for each coefficient, with `estimate`, `std_error`, `statistic`, `p_value`, `lower` and `upper`.

        Examples
        --------
        >>> import gpuirls
        >>> data = {"dose": [1, 2, 3, 4, 5, 6], "count": [2, 3, 6, 7, 12, 19]}
        >>> fit = gpuirls.glm("count ~ dose", data, family="poisson")
        >>> fit.to_frame().loc["dose", ["estimate", "lower", "upper"]].round(2).to_dict()
        {'estimate': 0.44, 'lower': 0.25, 'upper': 0.63}
        """
        import pandas as pd  # slow to import, and a fit from arrays has no other need of it

        return pd.DataFrame(self._reference.table(self.params, self.bse, alpha), pd.Index(self.names, name="term"))

    def effects(self) -> "dict[str, pd.Series]":
        """The absorbed effects, on the scale of the linear predictor.

        A row's effects add up to the same whatever the normalization. Here, the factor with the most levels holds the
        intercept. Each other factor's first level is zero, in each set of levels that the largest factor connects.

        Returns
        -------
        dict of pandas.Series
            For each factor, its effects by level, in sorted order. A separated level has an infinite effect, and any
            other whose rows were all dropped has NaN. Each series states its rule in `attrs["normalization"]`.

        Examples
        --------
        >>> import gpuirls
        >>> data = {"y": [1, 4, 3, 8, 7, 9], "x": [0, 1, 0, 2, 1, 1], "shop": list("aabbcc"), "year": [1, 2] * 3}
        >>> effects = gpuirls.glm("y ~ x | shop + year", data).effects()
        >>> effects["year"].round(2).to_dict()
        {1: 0.0, 2: 1.83}
        """
        if self._inner.effects is None:
            raise DataError("This fit has no absorbed effects. Name them after a | in the formula, or in absorb=.")
        return self._inner.effects.by_name()

    def summary(self) -> str:
        """The model, its coefficient table and its statistics.

        Returns
        -------
        str
            Text to print, which a notebook shows as a table.

        Examples
        --------
        >>> import gpuirls
        >>> data = {"dose": [1, 2, 3, 4, 5, 6], "count": [2, 3, 6, 7, 12, 19]}
        >>> fit = gpuirls.glm("count ~ dose", data, family="poisson")
        >>> print(fit.summary())  # doctest: +ELLIPSIS
        Generalized linear model: family poisson, link log
        Formula: count ~ dose
        <BLANKLINE>
                   Estimate  Std. Error  z value  Pr(>|z|)
        Intercept   0.29013     0.48022     0.60    0.5457
        dose        0.44060     0.09853     4.47   7.8e-06  ***
        ---
        Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1
        <BLANKLINE>
        Observations: 6   Residual df: 4
        Dispersion: 1
        Deviance: 0.287486   Null deviance: 23.8286
        Log-likelihood: -11.2429   AIC: 26.4858   BIC: 26.0693
        Converged in ...
        """
        return Summary(self)

    def predict(
        self,
        data: TableLike = None,
        *,
        kind: str = "mean",
        offset: PerRow = None,
        unseen: str = "raise",
        **options: Any,
    ) -> np.ndarray:
        """Predict each row of some data.

        Parameters
        ----------
        data : table, matrix or paths, optional
            Rows in the form that was fitted. The default is the fitted data, which a loaded fit does not hold.
        kind : {"mean", "link", "count", "zero", "quantile", "survival"}, default "mean"
            The mean response, or the linear predictor. A zero-inflated fit also gives its "count" part's mean, and the
            chance of an extra "zero". The last two belong to `aft`.
        offset : array or str, optional
            In place of the fit's offset. It is needed for new rows if the fit's was an array.
        unseen : {"raise", "missing"}, default "raise"
            Whether a level that the fit has not seen, of a factor or of absorbed effects, is an error or gives NaN.
        **options
            `q`, the probabilities for "quantile" (0.5 by default); `time`, the times for "survival"; `model`, the
            function of a loaded `nls` fit; `absorb` and `inflation`, if the fit's were arrays; and the options that
            say how to read a text file, such as `delimiter`.

        Returns
        -------
        ndarray
            A value for each row, or a column for each class, probability or time. Incomplete rows get NaN. From a Dask
            frame or array, this and the other methods that give values by row return a lazy one.

        Examples
        --------
        >>> import gpuirls
        >>> data = {"dose": [1, 2, 3, 4, 5, 6], "count": [2, 3, 6, 7, 12, 19]}
        >>> fit = gpuirls.glm("count ~ dose", data, family="poisson")
        >>> fit.predict({"dose": [2.5, 7]}).round(1)
        array([ 4. , 29.2])
        """

        def predicted(fit: Fit, query: Query) -> np.ndarray:
            return np.concatenate(list(prediction.predictions(fit, query, kind, unseen)))

        return by_row(
            predicted, self, Query(data, {**options, "offset": offset}), prediction.prediction_names(self, kind)
        )

    def predict_interval(
        self,
        data: TableLike = None,
        *,
        alpha: float = 0.05,
        offset: PerRow = None,
        unseen: str = "raise",
        **options: Any,
    ) -> "pd.DataFrame":
        """Predict each row's mean, with confidence limits for that mean.

        Parameters
        ----------
        data : table, matrix or paths, optional
            Rows in the form that was fitted. The default is the fitted data.
        alpha : float, default 0.05
            One less the confidence level.
        offset : array or str, optional
            In place of the fit's offset. It is needed for new rows if the fit's was an array.
        unseen : {"raise", "missing"}, default "raise"
            Whether a level that the fit has not seen is an error or gives NaN.
        **options
            The options that say how to read a text file, such as `delimiter`.

        Returns
        -------
        pandas.DataFrame
            The columns `mean`, `lower` and `upper`, with the index of `data` if that is a pandas data frame.

        Examples
        --------
        >>> import gpuirls
        >>> data = {"dose": [1, 2, 3, 4, 5, 6], "count": [2, 3, 6, 7, 12, 19]}
        >>> fit = gpuirls.glm("count ~ dose", data, family="poisson")
        >>> fit.predict_interval({"dose": [2.5, 7]}).round(1)
           mean  lower  upper
        0   4.0    2.4    6.6
        1  29.2   17.1   49.8
        """
        import pandas as pd  # slow to import, and a fit from arrays has no other need of it

        def limits(fit: Fit, query: Query) -> pd.DataFrame:
            values = np.concatenate(list(prediction.intervals(fit, query, alpha, unseen)))
            index = query.data.index if isinstance(query.data, pd.DataFrame) else None
            return pd.DataFrame(values, index, list(prediction.INTERVAL_COLUMNS))

        return by_row(limits, self, Query(data, {**options, "offset": offset}), prediction.INTERVAL_COLUMNS)

    def residuals(
        self, data: TableLike = None, y: PerRow = None, *, kind: str | None = None, **vectors: Any
    ) -> np.ndarray:
        """Each row's residual.

        Parameters
        ----------
        data : table, matrix or paths, optional
            Rows in the form that was fitted. The default is the fitted data.
        y : array, optional
            The response, for a new matrix. A table gives its own.
        kind : {"response", "pearson", "deviance"}, optional
            The default is "deviance" for `glm` and "pearson" for a zero-inflated one, as in R, and "response" for the other models.
        **vectors
            `weights`, `offset` and `absorb` in place of the fit's, and the options that say how to read a text file.

        Returns
        -------
        ndarray
            A value for each row. Incomplete rows get NaN.

        Examples
        --------
        >>> import gpuirls
        >>> data = {"dose": [1, 2, 3, 4, 5, 6], "count": [2, 3, 6, 7, 12, 19]}
        >>> fit = gpuirls.glm("count ~ dose", data, family="poisson")
        >>> fit.residuals(kind="response").round(2)
        array([-0.08, -0.23,  0.99, -0.79, -0.1 ,  0.2 ])
        """
        return by_row(functools.partial(diagnostics.residuals, kind=kind), self, Query(data, vectors, y), ["residual"])

    def robust_weights(self, data: TableLike = None, y: PerRow = None, **vectors: Any) -> np.ndarray:
        """The weight that an `rlm` fit gives each row.

        Parameters
        ----------
        data : table, matrix or paths, optional
            Rows in the form that was fitted. The default is the fitted data.
        y : array, optional
            The response, for a new matrix. A table gives its own.
        **vectors
            `weights` and `offset` in place of the fit's, and the options that say how to read a text file.

        Returns
        -------
        ndarray
            A value from 0 to 1 for each row, apart from its prior weight. Outliers have the smallest.

        Examples
        --------
        >>> import gpuirls
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7], "y": [1.1, 1.9, 3.2, 14.0, 4.8, 6.1, 7.0]}
        >>> gpuirls.rlm("y ~ x", data).robust_weights().round(2)
        array([1.  , 1.  , 1.  , 0.03, 1.  , 1.  , 1.  ])
        """
        return by_row(diagnostics.robust_weights, self, Query(data, vectors, y), ["weight"])

    def leverage(self, data: TableLike = None, y: PerRow = None, **vectors: Any) -> np.ndarray:
        """The diagonal of the hat matrix, for a fit of `glm`, `wls` or `rlm`.

        Parameters
        ----------
        data : table, matrix or paths, optional
            Rows in the form that was fitted. The default is the fitted data.
        y : array, optional
            The response, for a new matrix. A table gives its own.
        **vectors
            `weights` and `offset` in place of the fit's, and the options that say how to read a text file.

        Returns
        -------
        ndarray
            w x' (X'WX)^-1 x for each row x, where w is its working weight.

        Examples
        --------
        >>> import gpuirls
        >>> data = {"dose": [1, 2, 3, 4, 5, 6], "count": [2, 3, 6, 7, 12, 19]}
        >>> fit = gpuirls.glm("count ~ dose", data, family="poisson")
        >>> fit.leverage().round(2)
        array([0.31, 0.29, 0.24, 0.19, 0.26, 0.71])
        """
        return by_row(diagnostics.leverage, self, Query(data, vectors, y), ["leverage"])

    def wald_test(self, hypothesis: str | Sequence[str] | ArrayLike, value: ArrayLike = 0.0) -> TestResult:
        """Test that some coefficients, or combinations of them, have given values.

        Parameters
        ----------
        hypothesis : str, list of str or matrix
            The names of coefficients or of whole terms, or a matrix R with a row for each combination.
        value : float or array, default 0
            The r of R b = r: one value for all, or one for each.

        Returns
        -------
        TestResult
            The `statistic` (R b - r)' (R V R')^-1 (R b - r), its `df` and its `pvalue`. That is from chi-squared or,
            where a dispersion is estimated, from F at statistic / df.

        Examples
        --------
        >>> import gpuirls
        >>> data = {"dose": [1, 2, 3, 4, 5, 6], "count": [2, 3, 6, 7, 12, 19]}
        >>> fit = gpuirls.glm("count ~ dose", data, family="poisson")
        >>> test = fit.wald_test("dose", 0.3)
        >>> round(test.statistic, 2), test.df, round(test.pvalue, 2)
        (2.04, 1, 0.15)
        """
        return hypotheses.wald_test(self, hypothesis, value)

    def plot_coefficients(self, terms: str | Sequence[str] | None = None, *, alpha: float = 0.05) -> "Figure":
        """Plot the coefficients, with their Wald intervals. It needs Matplotlib.

        Parameters
        ----------
        terms : str or list of str, optional
            The names of coefficients or of whole terms. The default is all but the intercept.
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        matplotlib.figure.Figure
            One panel, with a line for each coefficient.

        Examples
        --------
        >>> import gpuirls
        >>> data = {"dose": [1, 2, 3, 4, 5, 6], "age": [30, 41, 38, 52, 47, 60], "count": [2, 3, 6, 7, 12, 19]}
        >>> fit = gpuirls.glm("count ~ dose + age", data, family="poisson")
        >>> [label.get_text() for label in fit.plot_coefficients().axes[0].get_yticklabels()]
        ['dose', 'age']
        """
        return coefficient_plots.of_one_fit(self, terms, alpha)

    def plot_convergence(self) -> "Figure":
        """Plot the objective's change by iteration, and the time by stage. It needs Matplotlib.

        Returns
        -------
        matplotlib.figure.Figure
            Two panels.

        Examples
        --------
        >>> import gpuirls
        >>> data = {"dose": [1, 2, 3, 4, 5, 6], "count": [2, 3, 6, 7, 12, 19]}
        >>> fit = gpuirls.glm("count ~ dose", data, family="poisson")
        >>> [axes.get_title() for axes in fit.plot_convergence().axes]
        ['Convergence', 'Time by stage']
        """
        return plots.convergence(self)

    def plot_diagnostics(self, data: TableLike = None, y: PerRow = None, **vectors: Any) -> "Figure":
        """Plot the residuals against fitted values, normal quantiles and leverage. It needs Matplotlib.

        Large data is drawn from a sample of its rows, and those with the largest residuals.

        Parameters
        ----------
        data : table, matrix or paths, optional
            Rows in the form that was fitted. The default is the fitted data.
        y : array, optional
            The response, for a new matrix. A table gives its own.
        **vectors
            `weights` and `offset` in place of the fit's, and the options that say how to read a text file.

        Returns
        -------
        matplotlib.figure.Figure
            Three panels, or two if the fit has no leverage.

        Examples
        --------
        >>> import gpuirls
        >>> data = {"dose": [1, 2, 3, 4, 5, 6], "count": [2, 3, 6, 7, 12, 19]}
        >>> fit = gpuirls.glm("count ~ dose", data, family="poisson")
        >>> [axes.get_xlabel() for axes in fit.plot_diagnostics().axes]
        ['Fitted mean', 'Normal quantile', 'Leverage']
        """
        return plots.diagnostics(self, Query(data, vectors, y))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit for `gpuirls.load`. The file holds neither the data nor any code.

        Parameters
        ----------
        path : str or path
            A file already there is replaced only once the new one is whole.

        Examples
        --------
        >>> import gpuirls
        >>> import os, tempfile
        >>> data = {"dose": [1, 2, 3, 4, 5, 6], "count": [2, 3, 6, 7, 12, 19]}
        >>> fit = gpuirls.glm("count ~ dose", data, family="poisson")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/counts.fit")
        ...     os.listdir(folder)
        ['counts.fit']
        """
        storage.write(self, path)
