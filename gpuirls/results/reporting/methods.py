"""The methods of a `Fit` that hand it to other libraries."""

from typing import Any

from gpuirls.errors import choice
from gpuirls.options import TableLike
from gpuirls.results.query import Query
from gpuirls.results.values import FitValues

_LIBRARIES = ("maketables", "stargazer", "marginaleffects")


class Reporting(FitValues):
    def adapt_to(self, library: str, data: TableLike = None, **options: Any) -> Any:
        """This fit in the form that another library takes as a model.

        Parameters
        ----------
        library : {"stargazer", "marginaleffects", "maketables"}
            It must be installed. maketables' `ETable` also takes the fit as it is.
        data : table, paths or Dataset, optional
            For marginaleffects: the rows to average over, which are read into memory. The default is the fitted ones,
            which a loaded fit does not hold.
        **options
            For marginaleffects: `kind`, as in `predict`; `offset`, where the fit's was an array; and the options that
            say how to read a text file.

        Returns
        -------
        object
            To pass to that library. Its own members are private.

        Examples
        --------
        >>> import gpuirls, marginaleffects
        >>> data = {"dose": [1, 2, 3, 4, 5, 6], "count": [2, 3, 6, 7, 12, 19]}
        >>> fit = gpuirls.glm("count ~ dose", data, family="poisson")
        >>> marginaleffects.avg_slopes(fit.adapt_to("marginaleffects"))["estimate"].round(2).to_list()
        [3.6]
        """
        # Each import waits until here, as it loads pandas or an optional library.
        if choice("library", library, _LIBRARIES) == "marginaleffects":
            from gpuirls.results.reporting.for_marginaleffects import MarginaleffectsModel

            kind = options.pop("kind", "mean")
            return MarginaleffectsModel(self, Query(data, options), kind)
        if data is not None or options:
            raise TypeError(f"{library} reads the fit alone. Data and options go with 'marginaleffects'.")
        if library == "stargazer":
            from gpuirls.results.reporting.for_stargazer import StargazerModel

            return StargazerModel(self)
        from gpuirls.results.reporting.for_maketables import MaketablesModel

        return MaketablesModel(self)

    def to_list(self) -> list[Any]:
        """The models that this fit adds to an `ETable` of maketables, which calls this method itself.

        Returns
        -------
        list
            One item, `adapt_to("maketables")`. For the coefficients as a list, use `params.tolist()`.

        Examples
        --------
        >>> import gpuirls, maketables
        >>> data = {"dose": [1, 2, 3, 4, 5, 6], "count": [2, 3, 6, 7, 12, 19]}
        >>> fit = gpuirls.glm("count ~ dose", data, family="poisson")
        >>> maketables.ETable([fit], coef_fmt="b:.2f").df.loc["coef"].squeeze().to_dict()
        {'dose': '0.44', 'Intercept': '0.29'}
        """
        # maketables takes whatever has params, bse and pvalues for a statsmodels result, before it looks for its plug-in
        # attributes. So those cannot be the fit's own, and `ETable` must be led to another object.
        return [self.adapt_to("maketables")]
