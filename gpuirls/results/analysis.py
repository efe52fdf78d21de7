"""The methods of a `Fit` that go over its rows again, on all its ranks: tests of terms, margins and the bootstrap."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from gpuirls.options import PerRow, TableLike
from gpuirls.results import intervals, term_tests
from gpuirls.results.over_dask import over_ranks
from gpuirls.results.query import Query
from gpuirls.results.values import FitValues

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Analysis(FitValues):
    def anova(self, data: TableLike = None, y: PerRow = None, **options: Any) -> "pd.DataFrame":
        """Test each term of a `glm` or `wls` fit as it is added to those before it, as R's `anova` does.

        Parameters
        ----------
        data : table, matrix, paths or Dataset, optional
            The rows that were fitted, which a loaded fit does not hold.
        y : array, optional
            The response, beside a matrix.
        **options
            `weights`, `freq_weights`, `offset` and `absorb`, where the fit's were arrays; `device`, `comm`, `progress`
            and the like, in place of the fit's; and the options that say how to read a text file.

        Returns
        -------
        pandas.DataFrame
            By term: its `df`, the residual `deviance` once it is added, and the `statistic` and its `pvalue`. That is
            chi-squared or, where a dispersion is estimated, F. Each column of a matrix is a term.

        Examples
        --------
        >>> import gpuirls
        >>> data = {"dose": [1, 2, 3, 4, 5, 6], "age": [30, 41, 38, 52, 47, 60], "count": [2, 3, 6, 7, 12, 19]}
        >>> fit = gpuirls.glm("count ~ dose + age", data, family="poisson")
        >>> fit.anova().round(3)
              df  deviance  statistic  pvalue
        term
        dose   1     0.287     23.541   0.000
        age    1     0.215      0.073   0.787
        """
        return over_ranks(term_tests.anova, self, Query(data, options, y))

    def drop1(
        self, data: TableLike = None, y: PerRow = None, *, dispersion: str | None = None, **options: Any
    ) -> "pd.DataFrame":
        """Test each term of a `glm` or `wls` fit by dropping it alone, as R's `drop1` does.

        Parameters
        ----------
        data, y, **options : optional
            As in `anova`.
        dispersion : {"deviance", "pearson"}, optional
            What F divides by, where a dispersion is estimated. The default is R's, the mean deviance, with a warning
            if Pearson's dispersion differs much from it, as it does for rare counts.

        Returns
        -------
        pandas.DataFrame
            As from `anova`, with the `deviance` of the model without the term. A term that is part of an interaction
            is not dropped.

        Examples
        --------
        >>> import gpuirls
        >>> data = {"dose": [1, 2, 3, 4, 5, 6], "age": [30, 41, 38, 52, 47, 60], "count": [2, 3, 6, 7, 12, 19]}
        >>> fit = gpuirls.glm("count ~ dose + age", data, family="poisson")
        >>> fit.drop1()["pvalue"].round(2).to_dict()
        {'dose': 0.02, 'age': 0.79}
        """
        return over_ranks(functools.partial(term_tests.drop1, dispersion=dispersion), self, Query(data, options, y))

    def bootstrap(
        self,
        n: int = 1000,
        *,
        seed: int = 0,
        groups: PerRow = None,
        data: TableLike = None,
        y: PerRow = None,
        **options: Any,
    ) -> intervals.Bootstrap:
        """Refit a `glm`, `wls`, `rlm`, `lp` or `quantile` fit under Poisson weights, drawn for each row or cluster.

        Parameters
        ----------
        n : int, default 1000
            The number of replicates.
        seed : int, default 0
            It gives the same replicates on any threads, GPUs and ranks, for the same order of rows.
        groups : array or str, optional
            Each row's cluster. The default is the fit's own clusters, if it has any, and otherwise the rows.
        data, y, **options : optional
            As in `anova`.

        Returns
        -------
        Bootstrap
            `.params` has a row for each replicate, with NaN where it has no estimate. `.bse` is their standard
            deviation, and `.conf_int(alpha)` their percentile intervals.

        Examples
        --------
        >>> import numpy as np
        >>> import gpuirls
        >>> x = np.linspace(0, 1, 200)
        >>> replicates = gpuirls.quantile(x, 2 * x + np.sin(1000 * x)).bootstrap(20, seed=1)
        >>> replicates.params.shape, replicates.conf_int().shape
        ((20, 2), (2, 2))
        """
        work = functools.partial(intervals.bootstrap, count=n, seed=seed)
        return over_ranks(work, self, Query(data, {**options, "groups": groups}, y), in_order=groups is None)

    def margins(
        self,
        data: TableLike = None,
        y: PerRow = None,
        *,
        variables: str | Sequence[str] | None = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> "pd.DataFrame":
        """The average marginal effect of each variable on the mean, through its transforms and interactions.

        A number's is the mean slope. A factor's or a boolean's is the mean change from its base level to each other one.

        Parameters
        ----------
        data : table, matrix, paths or Dataset, optional
            The rows to average over. The default is the fitted ones.
        y, **options : optional
            As in `anova`. With `weights=`, such as a survey's, the average is weighted by them. The fit's own prior
            weights do not count in it.
        variables : str or list of str, optional
            The table's columns whose effects are wanted. The default is all that the terms use.
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        pandas.DataFrame
            By variable: `effect`, `bse`, `statistic`, `pvalue`, `lower` and `upper`, from the fit's own covariance.

        Examples
        --------
        >>> import gpuirls
        >>> data = {"dose": [1, 2, 3, 4, 5, 6], "age": [30, 41, 38, 52, 47, 60], "count": [2, 3, 6, 7, 12, 19]}
        >>> fit = gpuirls.glm("count ~ dose + age", data, family="poisson")
        >>> fit.margins()["effect"].round(2).to_dict()
        {'dose': 4.03, 'age': -0.08}
        """
        from gpuirls.results.margins.effects import margins  # it loads pandas, which a fit from arrays never needs

        return over_ranks(lambda fit, query: margins(fit, query, variables, alpha), self, Query(data, options, y))

    def plot_prediction(
        self,
        variable: str,
        data: TableLike = None,
        *,
        at: Mapping[str, float | str] | None = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> "Figure":
        """Plot the predicted mean along one variable, with its confidence band. It needs Matplotlib.

        Parameters
        ----------
        variable : str
            A column of the table, or of X.
        data : table, matrix, paths or Dataset, optional
            The rows that give its range, and the others' typical values. The default is the fitted ones.
        at : dict, optional
            Values for other variables. By default a number is at its mean, and a factor at its commonest level. An offset
            that was given as an array is zero.
        alpha : float, default 0.05
            One less the confidence level.
        **options
            As in `anova`.

        Returns
        -------
        matplotlib.figure.Figure
            One panel.

        Examples
        --------
        >>> import gpuirls
        >>> data = {"dose": [1, 2, 3, 4, 5, 6], "age": [30, 41, 38, 52, 47, 60], "count": [2, 3, 6, 7, 12, 19]}
        >>> fit = gpuirls.glm("count ~ dose + age", data, family="poisson")
        >>> fit.plot_prediction("dose", at={"age": 40}).axes[0].get_title()
        'age = 40'
        """
        from gpuirls.results.margins.curve import plot_prediction  # it loads pandas, as above

        return plot_prediction(self, Query(data, options), variable, at or {}, alpha)
