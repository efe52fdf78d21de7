"""The predicted mean along one variable, with the others held at typical values."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuirls.design.local_rows import Level
from gpuirls.errors import DataError
from gpuirls.results import prediction
from gpuirls.results.margins.variables import FittedRows
from gpuirls.results.over_dask import over_ranks
from gpuirls.results.plots import LITERAL, figure
from gpuirls.results.query import Query
from gpuirls.results.values import FitValues

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 101  # along a number's range
_MOST_HELD_IN_A_TITLE = 4


class _Curve(NamedTuple):
    along: "np.ndarray | list[Level]"
    levels: list[Level] | None  # None along a number
    held: dict[str, Level]
    means: np.ndarray  # each point's, with its limits


def _curve(fit: FitValues, query: Query, name: str, at: Mapping[str, Level], alpha: float) -> _Curve:
    rows = FittedRows(fit, query, "plot_prediction")
    offset = rows.design and rows.design.vectors.get("offset")
    of_offset = (
        [column for own in rows.table.expressions if own.text == offset for column in own.columns] if offset else []
    )
    names = list(dict.fromkeys([*rows.names, *of_offset]))
    for each in (name, *at):
        rows.require(each, names)

    variables = rows.survey(names)
    levels = rows.levels(name, variables[name])
    along = np.linspace(variables[name].least, variables[name].most, _POINTS) if levels is None else levels
    held = {each: at.get(each, variable.typical) for each, variable in variables.items() if each != name}
    grid = {each: along if each == name else [held[each]] * len(along) for each in names}
    zero_offset = np.zeros(len(along)) if not offset and "offset" in fit._inner.vectors else None
    data = grid if rows.design else np.column_stack(list(grid.values()))
    return _Curve(
        along,
        levels,
        held,
        np.concatenate(list(prediction.intervals(fit, Query(data, {"offset": zero_offset}), alpha))),
    )


def plot_prediction(fit: FitValues, query: Query, name: str, at: Mapping[str, Level], alpha: float) -> "Figure":
    fit._inner.refuse_effects("plot_prediction")
    if not fit._has_blocks_of_columns:
        raise DataError("plot_prediction draws limits, which need a mean that depends on one linear predictor alone.")
    along, levels, held, means = over_ranks(functools.partial(_curve, name=name, at=at, alpha=alpha), fit, query)
    mean, lower, upper = means.T

    drawing, (axes,) = figure(1, width=1.4)
    if levels is None:
        axes.plot(along, mean)
        axes.fill_between(along, lower, upper, alpha=0.25)
    else:
        axes.vlines(range(len(levels)), lower, upper)
        axes.plot(mean, "o")
        axes.set_xticks(range(len(levels)), list(map(str, levels)), **LITERAL)
    axes.set_xlabel(name, **LITERAL)
    axes.set_ylabel(f"Predicted mean, with {100 * (1 - alpha):g}% limits")
    shown = [
        f"{each} = {value:.4g}" if isinstance(value, float) else f"{each} = {value}" for each, value in held.items()
    ]
    title = ", ".join(shown) if len(shown) <= _MOST_HELD_IN_A_TITLE else "The other variables at typical values"
    axes.set_title(title, fontsize="medium", **LITERAL)
    return drawing
