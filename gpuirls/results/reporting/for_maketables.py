"""A fit in maketables' plug-in format, which is a set of attributes and needs no import of that library."""

import pandas as pd

from gpuirls.errors import printable
from gpuirls.results.reporting import description
from gpuirls.results.values import FitValues

_TOKENS = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}  # of `coef_fmt`
_ALPHA_OF_LIMITS = {"ci95": 0.05, "ci90": 0.10}


class MaketablesModel:
    """It must not have `params`, `bse` and `pvalues`, or maketables would read it as a statsmodels result."""

    def __init__(self, fit: FitValues) -> None:
        self._fit = fit

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        by_level = {token: description.coefficients(self._fit, alpha) for token, alpha in _ALPHA_OF_LIMITS.items()}
        table = by_level["ci95"][list(_TOKENS)].rename(columns=_TOKENS)
        for token, own in by_level.items():
            table[f"{token}l"], table[f"{token}u"] = own["lower"], own["upper"]
        # maketables adds stars to each column as text, which fails on an empty one of floats, as of "y ~ 1 | shop".
        return table.astype(object) if table.empty else table.rename(index=self._row_name)

    def _row_name(self, name: str) -> str:
        """A class's "south:price" would be shown as an interaction, so it becomes "(south) price"."""
        classes = (printable(str(label)) for label in self._fit.details.get("classes", ()))
        label = max((label for label in classes if name.startswith(f"{label}:")), key=len, default=None)
        return name if label is None else f"({label}) {name.removeprefix(f'{label}:')}"

    @property
    def __maketables_depvar__(self) -> str:
        return description.response_name(self._fit)

    @property
    def __maketables_fixef_string__(self) -> str | None:
        """maketables splits this at every +, so a name cannot keep its own."""
        return "+".join(name.replace("+", " plus ").strip() for name in description.absorbed_names(self._fit)) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, object]:
        return {"vcov_type": description.covariance_kind(self._fit), "clustervar": description.cluster_names(self._fit)}

    def __maketables_stat__(self, key: str) -> float | None:
        fit, linear = self._fit, description.least_squares(self._fit)
        return {
            "N": fit.nobs,
            "n_clusters": fit.details.get("clusters"),
            "df_resid": fit.df_resid,
            "ll": fit.llf,
            "aic": fit.aic,
            "bic": fit.bic,
            "deviance": fit.deviance,
            "null_deviance": fit.null_deviance,
            "r2": linear.r2,
            "adj_r2": linear.adjusted_r2,
            "fvalue": linear.f_statistic,
            "f_pvalue": linear.f_pvalue,
            "df_model": linear.model_df,
        }.get(key)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        """The count, one measure of fit, and the kind of standard errors if it is not the model's own."""
        measures = [key for key in ("r2", "ll") if self.__maketables_stat__(key) is not None]
        is_sandwich = description.covariance_kind(self._fit) not in (None, "model")
        return ["N", *measures[:1], *["se_type"] * is_sandwich]
