"""A fit for stargazer, which finds a translator by the model's class. Importing this module registers ours."""

import html
import math
from dataclasses import dataclass

import pandas as pd
from stargazer.stargazer import Label
from stargazer.translators import register_class

from gpuirls.results.reporting import description
from gpuirls.results.values import FitValues

_ALPHA = 0.05  # stargazer's limits are always at 95%
_COLUMNS = {
    "cov_values": "estimate",
    "cov_std_err": "std_error",
    "p_values": "p_value",
    "conf_int_low_values": "lower",
    "conf_int_high_values": "upper",
}
_LATEX_COMMANDS = {
    "\\": "textbackslash",
    "~": "textasciitilde",
    "^": "textasciicircum",
    "<": "textless",
    ">": "textgreater",
    "|": "textbar",
}
_LATEX_ESCAPES = str.maketrans(
    {char: f"\\{char}" for char in "#$%&_{}"} | {char: f"\\{name}{{}}" for char, name in _LATEX_COMMANDS.items()}
)


class _Text(str):
    """A user's name, which is escaped only as stargazer writes it into HTML or LaTeX.

    Until then it equals the plain name, so that it shares a row with other libraries' models, and `covariate_order` and
    `rename_covariates` find it. A `Label` knows which format is being written, but can be neither sorted nor matched.
    """

    def _escaped(self) -> str:
        return str(Label({None: str(self), "html": html.escape(self), "LaTeX": self.translate(_LATEX_ESCAPES)}))

    def __format__(self, spec: str) -> str:
        return format(self._escaped(), spec)

    def __radd__(self, before: str) -> str:
        """The response's name is appended to the HTML, and not formatted into it."""
        return before + self._escaped()


@dataclass(frozen=True)
class StargazerModel:
    fit: FitValues


def _by_name(column: pd.Series) -> dict[str, float | None]:
    """None is shown as nothing, where a p-value of NaN would get three stars."""
    return {str(name): None if math.isnan(value) else value for name, value in column.items()}


def _translate(model: StargazerModel) -> dict[str, object]:
    fit = model.fit
    table, linear = description.coefficients(fit, _ALPHA), description.least_squares(fit)
    return {
        "dependent_variable": _Text(description.response_name(fit)),
        "cov_names": [_Text(name) for name in table.index],
        **{key: _by_name(table[column]) for key, column in _COLUMNS.items()},
        "nobs": fit.nobs if fit.nobs > 0 else "",  # it is NaN for an mle that returns one total
        "ngroups": str(fit.details.get("clusters", "")),  # as text, or it would be given decimals
        "r2": linear.r2,
        "r2_adj": linear.adjusted_r2,
        "resid_std_err": linear.residual_sd,
        "f_statistic": linear.f_statistic,
        "f_p_value": linear.f_pvalue,
        "degree_freedom": linear.model_df,
        "degree_freedom_resid": fit.df_resid,
    }


register_class(StargazerModel, _translate)
