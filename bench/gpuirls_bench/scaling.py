"""How time grows with the rows, and falls with threads, ranks and Dask's workers."""

import os
from collections.abc import Iterator
from functools import partial
from unittest import mock

import numpy as np

import gpuirls
from gpuirls_bench import dask_workers, ranks, simulate
from gpuirls_bench.measure import median_seconds
from gpuirls_bench.report import Row, Settings, Table, bars

_TARGET_FOR_TEN_TIMES_THE_ROWS = "at most 11"
_TARGET_FOR_TWO_WORKERS = "at least 1.7"
_TARGET_FOR_DASK = "at most 1.5"


def _logistic(x: np.ndarray, y: np.ndarray, threads: int | None = None) -> None:
    with mock.patch.dict(os.environ, {"GPUIRLS_THREADS": str(threads or "")}):
        gpuirls.glm(x, y, family="binomial", device="cpu", progress=False)


def _row(change: str, before: float, after: float, ratio: float, target: str) -> Row:
    return {"change": change, "before s": before, "after s": after, "ratio": ratio, "target": target}


def _more_rows(x: np.ndarray, y: np.ndarray, repeats: int) -> Row:
    tenth = len(x) // 10
    few, many = median_seconds(repeats, partial(_logistic, x[:tenth], y[:tenth]), partial(_logistic, x, y))
    return _row(f"{tenth:,} to {len(x):,} rows of {x.shape[1]}", few, many, many / few, _TARGET_FOR_TEN_TIMES_THE_ROWS)


def _more_threads(x: np.ndarray, y: np.ndarray, repeats: int) -> Row:
    one, two = median_seconds(repeats, partial(_logistic, x, y, threads=1), partial(_logistic, x, y, threads=2))
    return _row(f"1 to 2 threads, {len(x):,} x {x.shape[1]}", one, two, one / two, _TARGET_FOR_TWO_WORKERS)


def _more_ranks(rows: int, columns: int, repeats: int) -> Iterator[Row]:
    # A job that is repeated has an untimed first run, which keeps compiling out.
    job = ranks.Job(rows, columns, "glm", {"family": "binomial"}, repeats=max(repeats, 2))
    one, two = (ranks.on_ranks(job, count, threads=1).seconds for count in (1, 2))
    yield _row(f"1 to 2 ranks, {rows:,} x {columns}", one, two, one / two, _TARGET_FOR_TWO_WORKERS)
    if dask_workers.is_installed():
        on_dask = dask_workers.on_workers(job, 2).seconds
        yield _row("2 ranks to 2 Dask workers", two, on_dask, on_dask / two, _TARGET_FOR_DASK)


def run(settings: Settings) -> Iterator[Table]:
    rows = []
    for count, columns in ((1e7, 10), (2e6, 100)):
        x = simulate.columns(settings.rows(count, 20_000), columns)
        y = simulate.response(x, "binomial")
        rows.append(_more_rows(x, y, settings.repeats))
    half = len(x) // 2  # of the wider data
    rows.append(_more_threads(x[:half], y[:half], settings.repeats))
    if ranks.mpiexec():
        rows += _more_ranks(half, columns, settings.repeats)
    yield Table("Scaling of a logistic fit", rows, "" if ranks.mpiexec() else ranks.MISSING, bars("change", "ratio"))
