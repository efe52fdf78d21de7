"""Lange's experiment: a logistic model on rows sampled by four measures, from three designs."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import expit

import gpuirls
from gpuirls.models.glm.sketch import SAMPLINGS
from gpuirls_bench.contest import relative_error
from gpuirls_bench.measure import median_seconds, timed
from gpuirls_bench.report import Settings, Table, bars, curves

DESIGNS = {"normal": None, "t3": 3, "t1": 1}
SIZES = (500, 2000, 8000)


def problem(design: str, rows: int, columns: int) -> Any:
    """A function that fits one data set. Its rows are multivariate normal or t, with correlations 0.5^|i - j|."""
    rng, lags = np.random.default_rng(0), np.abs(np.subtract.outer(*[np.arange(columns)] * 2))
    x = rng.standard_normal((rows, columns)) @ np.linalg.cholesky(0.5**lags).T
    if freedom := DESIGNS[design]:
        x /= np.sqrt(rng.chisquare(freedom, (rows, 1)) / freedom)
    y = (rng.random(rows) < expit(x @ rng.normal(0, 1.5 / np.sqrt(columns), columns))).astype(float)
    return functools.partial(gpuirls.glm, x, y, family="binomial", device="cpu", progress=False)


def _accuracy(settings: Settings) -> Iterator[Table]:
    rows: list[dict[str, Any]] = []
    summary, seeds = [], range(settings.rows(100, 3))
    for design, sampling in itertools.product(DESIGNS, SAMPLINGS):
        fit = problem(design, settings.rows(1e5, 20_000), 10)
        exact, sketch = fit(solver="cholesky").params, functools.partial(fit, solver="sketch", sampling=sampling)
        for size in SIZES:
            fits = [
                timed(functools.partial(sketch, sample_size=size, refine=False, seed=seed)).answer for seed in seeds
            ]
            errors = [np.linalg.norm(own.params - exact) / np.linalg.norm(exact) for own in fits]
            stated = [np.linalg.norm(own.details.get("sampling_error", 0)) / np.linalg.norm(exact) for own in fits]
            rows.append(
                {
                    "design": design, "sampling": sampling, "sample size": size,
                    "rows used": int(np.median([own.details.get("sample_size", own.nobs) for own in fits])),
                    "median error": float(np.median(errors)), "stated": float(np.median(stated)),
                    "worst": float(max(errors)), "failed": sum(not own.converged for own in fits),
                }
            )  # fmt: skip
        used, medians = (np.log([row[name] for row in rows[-3:]]) for name in ("rows used", "median error"))
        slope = np.polyfit(used, medians, 1)[0]
        refined = max(relative_error(exact)(sketch(seed=seed).params) for seed in seeds[:10])
        summary.append({"design": design, "sampling": sampling, "slope": float(slope), "refined error": refined})
    draw = curves("rows used", "median error", by=("design", "sampling"))
    yield Table(
        f"Sampled estimates against the exact one, over {len(seeds)} seeds",
        rows,
        "Errors are relative, in the Euclidean norm.",
        draw,
    )
    yield Table(
        "How the error falls, and what refinement leaves",
        summary,
        "One over the root of the sample size is a slope of -0.5.",
    )


def _speed(settings: Settings) -> Table:
    rows = []
    shapes = [(2e6, 10), (5e5, 100), *[(1e5, 500)] * settings.full]  # the last takes many minutes with t1 rows
    for design, (count, columns) in itertools.product(("normal", "t1"), shapes):
        fit = problem(design, settings.rows(count, 100 * min(columns, 50)), settings.rows(columns, 10))
        ways: dict[str, dict[str, Any]] = {
            "default": {}, "uniform": {"sampling": "uniform", "refine": False},
            "leverage": {"refine": False}, "leverage, refined": {"refine": True},
        }  # fmt: skip
        seconds = median_seconds(
            settings.repeats,
            *(functools.partial(fit, **own, solver="sketch" if own else "auto") for own in ways.values()),
        )
        faster = [name for name, own in zip(ways, seconds, strict=True) if own < seconds[0]]
        row = {"data": "{}, {:,} x {}".format(design, *fit.args[0].shape)} | {
            f"{name} s": own for name, own in zip(ways, seconds, strict=True)
        }
        rows.append(row | {"faster than the default": "; ".join(faster) or "none"})
    return Table(
        "Where sampling is faster", rows, "Only the default and the refined fit are exact.", bars("data", "default s")
    )


def run(settings: Settings) -> Iterator[Table]:
    if settings.wants("accuracy"):
        yield from _accuracy(settings)
    if settings.wants("speed"):
        yield _speed(settings)
