"""Lange's experiment: a logistic model on rows sampled by four measures, from three designs."""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import expit

import gpuirls
from gpuirls.models.glm.sketch import SAMPLINGS
from gpuirls_bench.contest import Sample, relative_error
from gpuirls_bench.measure import median_seconds, timed
from gpuirls_bench.report import Row, Settings, Table, bars, curves

DEGREES_OF_FREEDOM = {"normal": None, "t3": 3, "t1": 1}  # of each design's rows; the fewer, the more leverage varies
SIZES = (500, 2000, 8000)
_REFINED_SEEDS = 10  # a refined fit is exact whatever the seed, so a few are enough

_WAYS: dict[str, dict[str, object]] = {
    "default": {"solver": "auto"},
    "uniform": {"solver": "sketch", "sampling": "uniform", "refine": False},
    "leverage": {"solver": "sketch", "refine": False},
    "leverage, refined": {"solver": "sketch", "refine": True},
}


def simulated(design: str, rows: int, columns: int) -> Sample:
    """Its rows are multivariate normal or t, with correlations 0.5^|i - j|."""
    rng = np.random.default_rng(0)
    lags = np.abs(np.subtract.outer(np.arange(columns), np.arange(columns)))
    x = rng.standard_normal((rows, columns)) @ np.linalg.cholesky(0.5**lags).T
    if freedom := DEGREES_OF_FREEDOM[design]:
        x /= np.sqrt(rng.chisquare(freedom, (rows, 1)) / freedom)
    uniform = rng.random(rows)
    beta = rng.normal(0, 1.5 / np.sqrt(columns), columns)
    return Sample(x, (uniform < expit(x @ beta)).astype(float))


def logistic(sample: Sample) -> Callable[..., gpuirls.Fit]:
    return functools.partial(gpuirls.glm, sample.x, sample.y, family="binomial", device="cpu", progress=False)


def _errors(fits: list[gpuirls.Fit], exact: np.ndarray) -> Row:
    errors = [np.linalg.norm(fit.params - exact) / np.linalg.norm(exact) for fit in fits]
    stated = [np.linalg.norm(fit.details.get("sampling_error", 0)) / np.linalg.norm(exact) for fit in fits]
    return {
        "rows used": int(np.median([fit.details.get("sample_size", fit.nobs) for fit in fits])),
        "median error": float(np.median(errors)),
        "stated": float(np.median(stated)),
        "worst": float(max(errors)),
        "failed": sum(not fit.converged for fit in fits),
    }


def _log_log_slope(rows: list[Row]) -> float:
    used = np.log([row["rows used"] for row in rows])
    errors = np.log([row["median error"] for row in rows])
    return float(np.polyfit(used, errors, 1)[0])


def _accuracy(settings: Settings) -> Iterator[Table]:
    rows: list[Row] = []
    summary = []
    seeds = range(settings.rows(100, 3))
    for design, sampling in itertools.product(DEGREES_OF_FREEDOM, SAMPLINGS):
        fit = logistic(simulated(design, settings.rows(1e5, 20_000), 10))
        exact = fit(solver="cholesky").params
        sketch = functools.partial(fit, solver="sketch", sampling=sampling)
        heading = {"design": design, "sampling": sampling}
        for size in SIZES:
            runs = [timed(functools.partial(sketch, sample_size=size, refine=False, seed=seed)) for seed in seeds]
            rows.append(heading | {"sample size": size} | _errors([run.answer for run in runs], exact))
        refined = max(relative_error(exact)(sketch(seed=seed).params) for seed in seeds[:_REFINED_SEEDS])
        summary.append(heading | {"slope": _log_log_slope(rows[-len(SIZES) :]), "refined error": refined})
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
    shapes = [(2e6, 10), (5e5, 100)]
    if settings.full:
        shapes.append((1e5, 500))  # it takes many minutes with t1 rows
    for design, (count, columns) in itertools.product(("normal", "t1"), shapes):
        sample = simulated(design, settings.rows(count, 100 * min(columns, 50)), settings.rows(columns, 10))
        fits = [functools.partial(logistic(sample), **options) for options in _WAYS.values()]
        seconds = dict(zip(_WAYS, median_seconds(settings.repeats, *fits), strict=True))
        faster = [way for way in _WAYS if seconds[way] < seconds["default"]]
        rows.append(
            {
                "data": "{}, {:,} x {}".format(design, *sample.x.shape),
                **{f"{way} s": seconds[way] for way in _WAYS},
                "faster than the default": "; ".join(faster) or "none",
            }
        )
    return Table(
        "Where sampling is faster", rows, "Only the default and the refined fit are exact.", bars("data", "default s")
    )


def run(settings: Settings) -> Iterator[Table]:
    if settings.wants("accuracy"):
        yield from _accuracy(settings)
    if settings.wants("speed"):
        yield _speed(settings)
