"""A fit's summary, as text and as HTML. Its layout follows R's."""

import html
import math
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from gpuirls.errors import listing, printable
from gpuirls.results.values import CLUSTER_COUNTS, VANISHED_ERRORS, FitValues

Shown: TypeAlias = str | float | list[float] | np.ndarray
Table: TypeAlias = list[list[str]]  # rows of cells, the header first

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
_SETTINGS_NOT_IN_TITLE = (
    "cov",
    "small_sample",
    "drop_singletons",
    "solver",
    "theta",
    "corr_param",
    "firth",
    "inflation",
)
_VECTOR_TITLES = {"offset": "Offset", "weights": "Weights", "freq": "Frequency weights"}
_DROPPED_ROWS = {"separated_rows": "separated", "singleton_rows": "singleton"}  # among the details
_MODELS_WITH_DISPERSION = ("glm", "gee", "wls")  # whose `scale` is a variance
_MODELS_WITHOUT_SCALE = ("rcm", "mle", "lp", "quantile", "sparse_recovery")

_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
_LEGEND = "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"
_ALIGNMENTS = ("left", "right", "right", "right", "right", "left")  # the name, four numbers and the stars

# Six digits would give these sizes an exponent or no decimal, and a deviance is easier to compare written out.
_WRITTEN_OUT_FROM, _WRITTEN_OUT_BELOW = 1e5, 1e12
_SMALLEST_DIGITS = 4  # significant digits of the smallest number in the table
_MOST_DIGITS = 9  # numbers that would be wider than this get exponents
_LEAST_PVALUE = 2e-16  # the machine's precision, below which R shows none either
_LEAST_FIXED_PVALUE = 1e-3  # four decimals leave a smaller one a single digit
_LARGEST_FIXED_STATISTIC = 1e6


def _format(value: Shown) -> str:
    if isinstance(value, str | bool):
        return str(value)
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(map(_format, np.ravel(value)))
    if isinstance(value, int):
        return f"{value:,}"
    if _WRITTEN_OUT_FROM <= abs(value) < _WRITTEN_OUT_BELOW:
        return f"{value:,.1f}"
    return f"{value:.6g}"


def _format_aligned(values: np.ndarray) -> list[str]:
    """With one number of decimals, so that the points line up, unless the sizes differ too much for that."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    style = ".0f"
    if len(sizes):
        decimals = max(0, _SMALLEST_DIGITS - 1 - math.floor(math.log10(sizes.min())))
        digits = decimals + max(0, math.log10(sizes.max()))
        style = f".{decimals}f" if digits <= _MOST_DIGITS else f".{_SMALLEST_DIGITS - 1}e"
    return ["NA" if math.isnan(value) else format(value, style) for value in values]


def _format_statistic(statistic: float) -> str:
    if math.isnan(statistic):
        return "NA"
    return f"{statistic:.2f}" if abs(statistic) < _LARGEST_FIXED_STATISTIC else f"{statistic:.2e}"


def _format_pvalue(pvalue: float) -> str:
    if math.isnan(pvalue):
        return "NA"
    if pvalue < _LEAST_PVALUE:
        return f"< {_LEAST_PVALUE}"
    return f"{pvalue:.4f}" if pvalue >= _LEAST_FIXED_PVALUE else f"{pvalue:.1e}"


def _stars(pvalue: float) -> str:
    return next((stars for limit, stars in _STARS if pvalue < limit), "")


def _table(fit: FitValues) -> Table:
    names = [printable(name) for name in fit.names]
    if fit._inner.covariance is None:
        header = ["", "Estimate"]
        columns = [names, _format_aligned(fit.params)]
    else:
        letter = "t" if fit._reference.student else "z"
        header = ["", "Estimate", "Std. Error", f"{letter} value", f"Pr(>|{letter}|)", ""]
        numbers = _format_aligned(np.concatenate([fit.params, fit.bse]))
        columns = [
            names,
            numbers[: len(names)],
            numbers[len(names) :],
            [_format_statistic(statistic) for statistic in fit.tvalues],
            [_format_pvalue(pvalue) for pvalue in fit.pvalues],
            [_stars(pvalue) for pvalue in fit.pvalues],
        ]
    return [header, *map(list, zip(*columns, strict=True))]


def _title(fit: FitValues) -> str:
    title = _TITLES.get(fit.model, fit.model)
    settings = []
    for name, value in fit.settings.items():
        is_short = isinstance(value, str | int | float) or name == "tuning"  # a list of penalties is not
        if is_short and name not in _SETTINGS_NOT_IN_TITLE:
            settings.append(f"{name} {_format(value)}")
    return f"{title}: {', '.join(settings)}" if settings else title


def _heading(fit: FitValues) -> Iterator[str]:
    design = fit._inner.design
    yield _title(fit)
    if fit.formula:
        yield f"Formula: {fit.formula}"
    vectors = fit._inner.vectors | (design.vectors if design else {})
    for name, title in _VECTOR_TITLES.items():
        if name in vectors:
            yield f"{title}: {vectors[name] or 'an array'}"
    if effects := fit._inner.effects:
        sizes = (f"{each.term.name} ({np.isfinite(each.effects).sum():,} levels)" for each in effects.factors)
        yield f"Absorbed: {', '.join(sizes)}"
    if design and design.meanings.get("y") and not fit._has_classes:
        levels, values = design.meanings["y"]
        yield "Response: " + ", ".join(f"{level} = {value:g}" for level, value in zip(levels, values, strict=True))
    if fit._is_ordinal:
        yield "Order: " + " < ".join(map(str, fit.details["classes"]))
    if fit._is_inflated:
        yield f"Zero inflation, with a logit link: {fit.settings['inflation']}"
    if "firth" in fit.settings:
        yield "Firth's fit: the likelihood has Jeffreys' penalty."
    if fit.approximate:
        yield "APPROXIMATE: fitted to a sample of the rows. The standard errors include the sampling error."
    if not fit.converged:
        yield "NOT CONVERGED: the numbers below are not a solution."


def _statistics(fit: FitValues) -> list[dict[str, Shown | None]]:
    """A group for each line, by title. None is left out."""
    scale_title = "Dispersion" if fit.model in _MODELS_WITH_DISPERSION else "Scale"
    scale = None if fit.model in _MODELS_WITHOUT_SCALE else fit.scale
    details = {name: fit.details[name] for name in fit.details if np.isscalar(fit.details[name])}
    details.pop("approximate", None)  # the heading says it
    if CLUSTER_COUNTS in fit.details:
        details.pop("clusters", None)  # gee's count, which has a line of its own
    details = {name: value for name, value in details.items() if name not in _DROPPED_ROWS}
    return [
        {scale_title: scale, "Theta": fit.theta, "Objective": fit.objective},
        {"Correlation": None if isinstance(fit.corr_param, np.ndarray) else fit.corr_param},
        {"Deviance": fit.deviance, "Null deviance": fit.null_deviance},
        {"Log-likelihood": fit.llf, "AIC": fit.aic, "BIC": fit.bic},
        {name.replace("_", " ").capitalize(): value for name, value in details.items()},
    ]


def _footing(fit: FitValues) -> Iterator[str]:
    aliased = int(np.isnan(fit.params).sum())
    if aliased:
        yield f"{aliased} aliased {'coefficients are' if aliased > 1 else 'coefficient is'} not estimated."
    if held := fit.details.get("on_a_bound"):
        yield f"On a bound, and so taken as fixed: {listing(held)}."
    if fit._inner.covariance is None:
        yield "No standard errors: the usual ones do not hold for this fit, or need a Gram that was not formed."
    elif fit.settings.get("cov", "model") != "model":
        df = fit._inner.cluster_df
        adjusted = "" if df is None else f", adjusted for small samples, with t on {df:,} df"
        yield f"Standard errors: {fit.settings['cov']}{adjusted}"
    if ways := fit.details.get(CLUSTER_COUNTS):
        yield "Clustered by: " + ", ".join(f"{name} ({count:,} clusters)" for name, count in ways.items())
    if vanished := fit.details.get(VANISHED_ERRORS):
        yield f"No standard error, as the clusters give one that is only rounding: {listing(vanished)}."
    if fit.nobs > 0:  # it is NaN for an mle that returns one total
        counts = {"incomplete": fit.n_dropped} | {kind: fit.details.get(name) for name, kind in _DROPPED_ROWS.items()}
        kinds = ", ".join(f"{_format(count)} {kind}" for kind, count in counts.items() if count)
        dropped = f" ({kinds} rows dropped)" if kinds else ""
        bound = "at least " if fit._inner.effects and not fit._inner.effects.is_rank_exact else ""
        yield f"Observations: {_format(fit.nobs)}{dropped}   Residual df: {bound}{_format(fit.df_resid)}"
    for group in _statistics(fit):
        entries = [f"{title}: {_format(value)}" for title, value in group.items() if value is not None]
        if entries:
            yield "   ".join(entries)
    state = "Converged" if fit.converged else "Stopped"
    iterations = "1 iteration" if fit.n_iter == 1 else f"{fit.n_iter} iterations"
    seconds = sum(stage.seconds for stage in fit.history)
    yield f"{state} in {iterations} and {seconds:.3g} s, on {fit.topology}."


def _text_table(table: Table) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        cells = (
            cell.ljust(width) if side == "left" else cell.rjust(width)
            for cell, width, side in zip(row, widths, _ALIGNMENTS, strict=False)
        )
        yield "  ".join(cells).rstrip()


def _html_row(cells: list[str], tag: str) -> str:
    elements = (
        f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
        for cell, side in zip(cells, _ALIGNMENTS, strict=False)
    )
    return f"<tr>{''.join(elements)}</tr>"


def _as_html(heading: list[str], table: Table, footing: list[str]) -> str:
    header, *rows = table
    top = "<br>".join(map(html.escape, heading))
    body = "".join(_html_row(row, "td") for row in rows)
    bottom = "<br>".join(map(html.escape, footing))
    # The classes stop a notebook from reading a name with dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{top}</b></p>'
        f"<table><thead>{_html_row(header, 'th')}</thead><tbody>{body}</tbody></table>"
        f"<p>{bottom}</p></div>"
    )


class Summary(str):
    """Text that a prompt shows without quotes, and a notebook as a table."""

    _html: str

    def __new__(cls, fit: FitValues) -> "Summary":
        heading = [printable(line) for line in _heading(fit)]
        table = _table(fit)
        footing = [printable(line) for line in _footing(fit)]
        legend = [] if fit._inner.covariance is None else [_LEGEND]
        rule = ["---"] if legend else []
        self = super().__new__(cls, "\n".join([*heading, "", *_text_table(table), *rule, *legend, "", *footing]))
        self._html = _as_html(heading, table, legend + footing)
        return self

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        """It is pickled as plain text, since `__new__` needs the fit."""
        return str, (str(self),)

    def _repr_html_(self) -> str:
        return self._html
