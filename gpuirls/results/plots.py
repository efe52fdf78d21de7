"""Plots of a fit. Large data is drawn from an even sample and its most extreme rows, so they stay quick."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from gpuirls.results.fit import Fit
from gpuirls.results.rows import Rows, observed_values

_SAMPLE, _EXTREMES = 5000, 300


def figure(columns: int) -> tuple[Any, Any]:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError('Plots need Matplotlib: pip install ".[plot]".') from None
    return pyplot.subplots(1, columns, figsize=(4.4 * columns, 3.8), layout="constrained")


def convergence(fit: Fit) -> Any:
    drawing, (progress, time) = figure(2)
    last = next((stage for stage in reversed(fit.history) if stage.objective is not None), None)
    objectives = np.array(
        [s.objective for s in fit.history if last and s.name == last.name and s.objective is not None]
    )
    changes = np.abs(np.diff(objectives)) / np.maximum(np.abs(objectives[1:]), 1e-300)
    if len(changes):
        progress.semilogy(np.arange(2, len(objectives) + 1), np.maximum(changes, 1e-16), "o-")
        progress.xaxis.get_major_locator().set_params(integer=True)
    else:
        progress.text(0.5, 0.5, "One exact iteration was enough", ha="center", transform=progress.transAxes)
    progress.set(title="Convergence", xlabel="Iteration", ylabel="Relative change in the objective")
    stages: dict[str, list[float]] = {}
    for stage in fit.history:
        stages.setdefault(stage.name, []).append(stage.seconds)
    time.barh(
        [f"{name} ({len(times)})" if len(times) > 1 else name for name, times in stages.items()],
        [sum(times) for times in stages.values()],
    )
    time.invert_yaxis()
    time.set(title="Time by stage", xlabel="Seconds")
    return drawing


def _largest(values: np.ndarray) -> np.ndarray:
    return np.argpartition(values, -_EXTREMES)[-_EXTREMES:] if len(values) > _EXTREMES else np.arange(len(values))


def diagnostics(fit: Fit, data: Any, y: Any, given: dict[str, Any]) -> Any:
    has_leverage = fit._inner.inverse is not None and fit.model in ("glm", "wls", "rlm")
    rng, share = np.random.default_rng(0), _SAMPLE / max(fit.nobs, 1)
    usual, extreme = list[np.ndarray](), list[np.ndarray]()

    def compute(rows: Rows) -> np.ndarray:
        residuals = np.nan_to_num(rows.residuals("deviance"))
        count = rows.block.rows
        drawn = rng.choice(count, min(count, int(np.ceil(share * count))), replace=False)
        for chosen, kept in ((drawn, usual), (np.setdiff1d(_largest(np.abs(residuals)), drawn), extreme)):
            if len(chosen):
                few = Rows(fit, rows.block.take(np.sort(chosen)))
                leverage = few.leverage() if has_leverage else np.zeros(len(chosen))
                kept.append(np.column_stack([few.linked(few.eta), residuals[np.sort(chosen)], leverage]))
        return residuals.astype(np.float32)

    ordered = np.sort(
        np.concatenate(
            [part[~np.isnan(part)].astype(np.float32) for part in observed_values(fit, data, y, compute, given)]
        )
    )
    outliers = np.concatenate(extreme or [np.zeros((0, 3))])
    sample, outliers = np.concatenate(usual), outliers[_largest(np.abs(outliers[:, 1]))]
    count = len(ordered)
    tail = np.unique(np.geomspace(1, (count + 1) // 2, 400).astype(int) - 1) if count > 1000 else np.arange(count)
    ranks = np.union1d(tail, count - 1 - tail)

    drawing, axes = figure(2 + has_leverage)
    label = "Deviance residual" if fit.model in ("glm", "gee") else "Residual"
    for axis, column, name in [(axes[0], 0, "Fitted mean"), *[(axes[-1], 2, "Leverage")] * has_leverage]:
        axis.scatter(
            sample[:, column],
            sample[:, 1],
            s=8,
            alpha=0.3 if count > 1000 else 0.8,
            linewidths=0,
            label=f"{len(sample):,} of {count:,} rows",
        )
        axis.scatter(outliers[:, column], outliers[:, 1], s=8, linewidths=0, label="largest residuals")
        axis.axhline(0, color="grey", linewidth=0.8)
        axis.set(title=f"Residuals against {name.lower()}", xlabel=name, ylabel=label)
    if len(outliers):
        axes[0].legend(fontsize="small")
    lower, upper = ordered[[count // 4, 3 * count // 4]]
    axes[1].scatter(ndtri((ranks + 0.5) / count), ordered[ranks], s=8, linewidths=0)
    axes[1].axline((0, (lower + upper) / 2), slope=(upper - lower) / (2 * ndtri(0.75)), color="grey", linewidth=0.8)
    axes[1].set(title="Normal quantiles", xlabel="Normal quantile", ylabel=label)
    return drawing
