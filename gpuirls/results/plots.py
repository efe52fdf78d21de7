"""Plots of a fit. Large data is drawn from an even sample and its most extreme rows, so they stay quick."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy  # it loads scipy.special, which is slow, only when that is used

from gpuirls.engine.engine import Stage
from gpuirls.results.diagnostics import stream_observed
from gpuirls.results.query import Query
from gpuirls.results.rows import Rows, has_leverage
from gpuirls.results.values import FitValues

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LITERAL: dict[str, Any] = {"parse_math": False}  # for users' text, in which a dollar sign starts no formula

_PANEL_WIDTH, _PANEL_HEIGHT = 4.4, 3.8  # inches
_SAMPLED_ROWS = 5000  # more would only cover each other
_EXTREME_ROWS = 300  # drawn as well, since a sample would miss the outliers
_CROWDED = 1000  # more points than this are drawn faint, and their quantiles are thinned
_QUANTILES_IN_A_TAIL = 400
_LEAST_CHANGE = 1e-16  # the machine's precision; a logarithmic axis has no place for zero
_TINY = 1e-300  # divides in place of an objective of zero


def figure(columns: int, rows: int = 1, height: float = 1.0, width: float = 1.0) -> tuple["Figure", Sequence["Axes"]]:
    """A panel's `height` and `width` are multiples of the usual ones."""
    try:
        from matplotlib import pyplot  # an optional package
    except ImportError:
        raise ImportError('Plots need Matplotlib: pip install ".[plot]".') from None
    size = _PANEL_WIDTH * width * columns, _PANEL_HEIGHT * height * rows
    drawing, panels = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    return drawing, panels.ravel().tolist()


def convergence(fit: FitValues) -> "Figure":
    drawing, (progress_axes, time_axes) = figure(2)
    _draw_progress(progress_axes, _last_objectives(fit.history))
    _draw_times(time_axes, fit.history)
    return drawing


def _last_objectives(history: Sequence[Stage]) -> np.ndarray:
    """Those of the method that finished the fit. An earlier one may have had another objective, or other rows."""
    stages = [stage for stage in history if stage.objective is not None]
    return np.array([stage.objective for stage in stages if stage.name == stages[-1].name])


def _draw_progress(axes: "Axes", objectives: np.ndarray) -> None:
    changes = np.abs(np.diff(objectives)) / np.maximum(np.abs(objectives[1:]), _TINY)
    if len(changes):
        axes.semilogy(np.arange(2, len(objectives) + 1), np.maximum(changes, _LEAST_CHANGE), "o-")
        axes.locator_params(axis="x", integer=True)
    else:
        axes.text(0.5, 0.5, "One exact iteration was enough", ha="center", transform=axes.transAxes)
    axes.set(title="Convergence", xlabel="Iteration", ylabel="Relative change in the objective")


def _draw_times(axes: "Axes", history: Sequence[Stage]) -> None:
    seconds: dict[str, list[float]] = {}
    for stage in history:
        seconds.setdefault(stage.name, []).append(stage.seconds)
    labels = [f"{name} ({len(times)})" if len(times) > 1 else name for name, times in seconds.items()]
    axes.barh(labels, [sum(times) for times in seconds.values()])
    axes.invert_yaxis()
    axes.set(title="Time by stage", xlabel="Seconds")


# What is drawn of a row.
_POINT = np.dtype([("mean", float), ("residual", float), ("leverage", float)])


class _Residuals(NamedTuple):
    ordered: np.ndarray  # those of all the rows
    sample: np.ndarray  # points
    extremes: np.ndarray  # points that are not in the sample


def diagnostics(fit: FitValues, query: Query) -> "Figure":
    residuals = _gather_residuals(fit, query)
    drawing, panels = figure(3 if has_leverage(fit) else 2)
    against_mean, quantiles, *others = panels
    _draw_residuals(against_mean, residuals, "mean", "Fitted mean")
    if len(residuals.extremes):
        against_mean.legend(fontsize="small")
    _draw_normal_quantiles(quantiles, residuals.ordered)
    for against_leverage in others:
        _draw_residuals(against_leverage, residuals, "leverage", "Leverage")
    for axes in panels:
        kind = "Pearson residual" if fit._is_inflated else "Deviance residual"
        axes.set_ylabel(kind if fit.model in ("glm", "gee") else "Residual")
    return drawing


def _gather_residuals(fit: FitValues, query: Query) -> _Residuals:
    """In one pass. Leverage costs p^2 a row, so it is found only for the rows that may be drawn."""
    rng = np.random.default_rng(0)
    share = _SAMPLED_ROWS / max(fit.nobs, 1)
    sample: list[np.ndarray] = []
    candidates: list[np.ndarray] = []

    def compute(rows: Rows) -> np.ndarray:
        residuals = np.nan_to_num(rows.residuals("deviance"))
        count = len(residuals)
        drawn = rng.choice(count, min(count, int(np.ceil(share * count))), replace=False)
        sample.append(_points(rows, residuals, np.sort(drawn)))
        candidates.append(_points(rows, residuals, np.setdiff1d(_most_extreme(residuals), drawn)))
        return residuals

    # Every row's residual is kept for the quantiles, so single precision halves the memory.
    chunks = [chunk[~np.isnan(chunk)].astype(np.float32) for chunk in stream_observed(fit, query, compute)]
    extremes = np.concatenate(candidates)
    extremes = extremes[_most_extreme(extremes["residual"])]
    return _Residuals(np.sort(np.concatenate(chunks)), np.concatenate(sample), extremes)


def _points(rows: Rows, residuals: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    points = np.zeros(len(chosen), _POINT)
    if len(chosen):
        few = Rows(rows.fit, rows.block.take(chosen))
        points["mean"] = few.mean()
        points["residual"] = residuals[chosen]
        if has_leverage(rows.fit):
            points["leverage"] = few.leverage()
    return points


def _most_extreme(residuals: np.ndarray) -> np.ndarray:
    """Their places."""
    if len(residuals) <= _EXTREME_ROWS:
        return np.arange(len(residuals))
    return np.argpartition(np.abs(residuals), -_EXTREME_ROWS)[-_EXTREME_ROWS:]


def _draw_residuals(axes: "Axes", residuals: _Residuals, against: str, label: str) -> None:
    sample, extremes, count = residuals.sample, residuals.extremes, len(residuals.ordered)
    opacity = 0.3 if count > _CROWDED else 0.8
    sample_label = f"{len(sample):,} of {count:,} rows"
    axes.scatter(sample[against], sample["residual"], s=8, alpha=opacity, linewidths=0, label=sample_label)
    axes.scatter(extremes[against], extremes["residual"], s=8, linewidths=0, label="largest residuals")
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.set(title=f"Residuals against {label.lower()}", xlabel=label)


def _draw_normal_quantiles(axes: "Axes", ordered: np.ndarray) -> None:
    """With a line through the quartiles, as R's qqline draws."""
    count = len(ordered)
    if count <= _CROWDED:
        ranks = np.arange(count)
    else:  # every rank far out in each tail, and ever fewer towards the median
        lower_tail = np.geomspace(1, (count + 1) // 2, _QUANTILES_IN_A_TAIL).astype(int) - 1
        ranks = np.union1d(lower_tail, count - 1 - lower_tail)
    axes.scatter(scipy.special.ndtri((ranks + 0.5) / count), ordered[ranks], s=8, linewidths=0)
    lower, upper = ordered[count // 4], ordered[3 * count // 4]
    axes.axline(
        (0, (lower + upper) / 2), slope=(upper - lower) / (2 * scipy.special.ndtri(0.75)), color="grey", linewidth=0.8
    )
    axes.set(title="Normal quantiles", xlabel="Normal quantile")
