"""Plots of coefficients with their confidence limits: one fit's, or each across many fits."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuirls.errors import DataError
from gpuirls.results.hypotheses import places_of
from gpuirls.results.plots import LITERAL, figure
from gpuirls.results.values import FitValues

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LABELS = 60  # lines of one panel that are named
_MOST_PANELS, _PANELS_IN_A_ROW = 24, 3
_LINES_IN_A_PANEL = 18  # of the usual height


class Across(NamedTuple):
    key_names: tuple[str, ...]
    keys: list[Hashable]
    converged: np.ndarray
    is_ordered: bool  # the keys are numbers on one scale


def _chosen(fit: FitValues, terms: str | Sequence[str] | None) -> list[int]:
    if terms is None:
        return [place for place, name in enumerate(fit.names) if name != "Intercept" or len(fit.names) == 1]
    return list(dict.fromkeys(place for name in np.atleast_1d(terms).tolist() for place in places_of(fit, name)))


def _height(lines: int) -> float:
    return max(1.0, lines / _LINES_IN_A_PANEL) if lines <= _MOST_LABELS else 1.0


def _draw_forest(axes: "Axes", labels: Sequence[str], table: Mapping[str, np.ndarray]) -> None:
    places, is_named = np.arange(len(labels)), len(labels) <= _MOST_LABELS
    axes.hlines(places, table["lower"], table["upper"], alpha=1.0 if is_named else 0.3)
    axes.plot(table["estimate"], places, "o", markersize=4 if is_named else 1)
    axes.axvline(0, color="grey", linewidth=0.8)
    if is_named:
        axes.set_yticks(places, labels, **LITERAL)
    axes.invert_yaxis()
    axes.set_xlabel("Estimate")


def of_one_fit(fit: FitValues, terms: str | Sequence[str] | None, alpha: float) -> "Figure":
    places, table = _chosen(fit, terms), fit._reference.table(fit.params, fit.bse, alpha)
    drawing, (axes,) = figure(1, height=_height(len(places)), width=1.4)
    _draw_forest(axes, [fit.names[place] for place in places], {name: own[places] for name, own in table.items()})
    axes.set_title(f"Coefficients, with {100 * (1 - alpha):g}% limits")
    return drawing


def across_members(
    example: FitValues, terms: str | Sequence[str] | None, table: Mapping[str, np.ndarray], across: Across
) -> "Figure":
    """`table` has a line for each member."""
    places, members = _chosen(example, terms), np.flatnonzero(across.converged)
    if len(places) > _MOST_PANELS:
        raise DataError(
            f"{len(places):,} coefficients are too many for a panel each. Name up to {_MOST_PANELS} in terms=."
        )
    rows = math.ceil(len(places) / _PANELS_IN_A_ROW)
    drawing, panels = figure(math.ceil(len(places) / rows), rows, 1.0 if across.is_ordered else _height(len(members)))
    for axes, place in zip(panels, places, strict=False):
        position = np.array(across.keys) if across.is_ordered else table["estimate"][:, place]
        shown = members[np.isfinite(position[members])]
        shown = shown[np.argsort(position[shown])]
        own = {name: values[shown, place] for name, values in table.items()}
        if across.is_ordered:
            axes.plot(position[shown], own["estimate"], "o-", markersize=4)
            axes.fill_between(position[shown], own["lower"], own["upper"], alpha=0.25)
            axes.set(xlabel=across.key_names[0], ylabel="Estimate")
        else:
            _draw_forest(axes, [str(across.keys[member]) for member in shown], own)
            axes.set_ylabel(", ".join(across.key_names) + ", ranked", **LITERAL)
        axes.set_title(example.names[place], **LITERAL)
    for axes in panels[len(places) :]:
        axes.remove()
    return drawing
