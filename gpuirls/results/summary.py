"""A fit's summary, as text and as HTML."""

import html
import math
from typing import Any

import numpy as np

from gpuirls.errors import printable
from gpuirls.results.fit import Fit

_TITLES = {
    "glm": "Generalized linear model",
    "rlm": "Robust linear model",
    "irls": "Custom reweighted least squares",
    "wls": "Weighted least squares",
    "lp": "Lp regression",
    "quantile": "Quantile regression",
    "gee": "Generalized estimating equations",
    "aft": "Accelerated failure time model",
    "nls": "Nonlinear least squares",
    "sparse_recovery": "Sparse recovery",
    "rcm": "Random-clumped multinomial",
    "mle": "Maximum likelihood",
}
_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
_LEGEND = "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"


def _number(value: Any) -> str:
    if np.ndim(value):
        return ", ".join(map(_number, np.ravel(value)))
    if isinstance(value, str | bool):
        return str(value)
    return f"{value:,}" if isinstance(value, int) else f"{value:,.1f}" if 1e5 <= abs(value) < 1e12 else f"{value:.6g}"


def _aligned(values: np.ndarray) -> list[str]:
    """With one number of decimals, so that the points line up, unless the sizes differ too much for that."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    decimals = max(0, 3 - math.floor(math.log10(sizes.min()))) if len(sizes) else 0
    fixed = not len(sizes) or (decimals + max(0, math.log10(sizes.max())) <= 9)
    return ["NA" if math.isnan(v) else f"{v:.{decimals}f}" if fixed else f"{v:.3e}" for v in values]


def _table(fit: Fit) -> list[list[str]]:
    names, size = [printable(name) for name in fit.names], len(fit.names)
    if fit._inner.gain is None:
        return [["", "Estimate"], *map(list, zip(names, _aligned(fit.params), strict=True))]
    letter, numbers = "t" if fit._inner.student else "z", _aligned(np.concatenate([fit.params, fit.bse]))
    rows = [["", "Estimate", "Std. Error", f"{letter} value", f"Pr(>|{letter}|)", ""]]
    for index, (statistic, pvalue) in enumerate(zip(fit.tvalues, fit.pvalues, strict=True)):
        chance = (
            "NA"
            if math.isnan(pvalue)
            else "< 2e-16"
            if pvalue < 2e-16
            else f"{pvalue:.4f}"
            if pvalue >= 1e-3
            else f"{pvalue:.1e}"
        )
        stars = next((mark for limit, mark in _STARS if pvalue < limit), "")
        shown = "NA" if math.isnan(statistic) else f"{statistic:.2f}" if abs(statistic) < 1e6 else f"{statistic:.2e}"
        rows.append([names[index], numbers[index], numbers[size + index], shown, chance, stars])
    return rows


def _heading(fit: Fit) -> list[str]:
    hidden = ("cov", "solver", "theta", "corr_param")
    settings = ", ".join(
        f"{name} {_number(value)}"
        for name, value in fit.settings.items()
        if name not in hidden and isinstance(value, str | int | float) or name == "tuning"
    )
    lines = [_TITLES.get(fit.model, fit.model) + (f": {settings}" if settings else "")]
    if fit.formula:
        lines.append(f"Formula: {fit.formula}")
    vectors = fit._inner.vectors | (fit._inner.design.vectors if fit._inner.design else {})
    for name, title in (("offset", "Offset"), ("weights", "Weights"), ("freq", "Frequency weights")):
        if name in vectors:
            lines.append(f"{title}: {vectors[name] or 'an array'}")
    levels, values = (fit._inner.design.meanings.get("y") if fit._inner.design else None) or ([], [])
    if levels and "classes" not in fit.details:
        lines.append(
            "Response: " + ", ".join(f"{level} = {value:g}" for level, value in zip(levels, values, strict=True))
        )
    if fit.approximate:
        lines.append("APPROXIMATE: fitted to a sample of the rows. The standard errors include the sampling error.")
    if not fit.converged:
        lines.append("NOT CONVERGED: the numbers below are not a solution.")
    return [printable(line) for line in lines]


def _footing(fit: Fit) -> list[str]:
    lines, aliased = [], int(np.isnan(fit.params).sum())
    if aliased:
        lines.append(f"{aliased} aliased coefficient{'s are' if aliased > 1 else ' is'} not estimated.")
    if fit._inner.gain is None:
        lines.append("No standard errors: the usual ones do not hold for this fit, or need a Gram that was not formed.")
    elif fit.settings.get("cov", "model") != "model":
        lines.append(f"Standard errors: {fit.settings['cov']}")
    dropped = f" ({fit.n_dropped:,} incomplete rows dropped)" if fit.n_dropped else ""
    lines.append(f"Observations: {_number(fit.nobs)}{dropped}   Residual df: {_number(fit.df_resid)}" * (fit.nobs > 0))
    scale = None if fit.model in ("rcm", "mle", "lp", "quantile", "sparse_recovery") else fit.scale
    groups: list[dict[str, Any]] = [
        {
            "Dispersion" if fit.model in ("glm", "gee", "wls") else "Scale": scale,
            "Theta": fit.theta,
            "Objective": fit.objective,
        },
        {"Correlation": None if fit.corr_param is None or np.ndim(fit.corr_param) else fit.corr_param},
        {"Deviance": fit.deviance, "Null deviance": fit.null_deviance},
        {"Log-likelihood": fit.llf, "AIC": fit.aic, "BIC": fit.bic},
        {
            name.replace("_", " ").capitalize(): value
            for name, value in fit.details.items()
            if np.isscalar(value) and name != "approximate"
        },
    ]
    lines += [
        "   ".join(f"{name}: {_number(value)}" for name, value in group.items() if value is not None)
        for group in groups
    ]
    seconds = sum(stage.seconds for stage in fit.history)
    state = "Converged" if fit.converged else "Stopped"
    lines.append(f"{state} in {fit.n_iter} iteration{'s' * (fit.n_iter != 1)} and {seconds:.3g} s, on {fit.topology}.")
    return [printable(line) for line in lines if line]


class Summary(str):
    _html: str

    def __new__(cls, fit: Fit) -> "Summary":
        heading, table, footing = _heading(fit), _table(fit), _footing(fit)
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        sides = "<>>>><"
        body = ["  ".join(f"{cell:{sides[j]}{widths[j]}}" for j, cell in enumerate(row)).rstrip() for row in table]
        legend = ["---", _LEGEND] if len(widths) > 2 else []
        self = super().__new__(cls, "\n".join([*heading, "", *body, *legend, "", *footing]))

        def row(cells: list[str], tag: str) -> str:
            align = {"<": "left", ">": "right"}
            return "".join(
                f'<{tag} style="text-align:{align[sides[j]]}">{html.escape(c)}</{tag}>' for j, c in enumerate(cells)
            )

        rows = "".join(f"<tr>{row(cells, 'td')}</tr>" for cells in table[1:])
        top, bottom = ("<br>".join(map(html.escape, lines)) for lines in (heading, legend[1:] + footing))
        # The classes stop a notebook from reading a name with dollar signs as mathematics.
        self._html = (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{top}</b></p><table><thead><tr>{row(table[0], "th")}</tr>'
            f"</thead><tbody>{rows}</tbody></table><p>{bottom}</p></div>"
        )
        return self

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)

    def _repr_html_(self) -> str:
        return self._html
