"""How time grows with the rows, and falls with threads and ranks."""

import functools
import os
from collections.abc import Iterator
from typing import Any
from unittest import mock

import gpuirls
from gpuirls_bench import ranks, simulate
from gpuirls_bench.measure import median_seconds
from gpuirls_bench.report import Settings, Table, bars


def _logistic(x: Any, y: Any, threads: int | None = None) -> None:
    with mock.patch.dict(os.environ, {"GPUIRLS_THREADS": str(threads or "")}):
        gpuirls.glm(x, y, family="binomial", device="cpu", progress=False)


def run(settings: Settings) -> Iterator[Table]:
    rows = []
    for count, columns in ((1e7, 10), (2e6, 100)):
        x = simulate.columns(settings.rows(count, 20_000), columns)
        y, tenth = simulate.response(x, "binomial"), len(x) // 10
        few, many = median_seconds(
            settings.repeats, functools.partial(_logistic, x[:tenth], y[:tenth]), functools.partial(_logistic, x, y)
        )
        rows.append(
            {
                "change": f"{tenth:,} to {len(x):,} rows of {columns}",
                "before s": few,
                "after s": many,
                "ratio": many / few,
                "target": "at most 11",
            }
        )
    x, y = x[: len(x) // 2], y[: len(x) // 2]
    one, two = median_seconds(settings.repeats, *(functools.partial(_logistic, x, y, threads) for threads in (1, 2)))
    rows.append(
        {
            "change": f"1 to 2 threads, {len(x):,} x 100",
            "before s": one,
            "after s": two,
            "ratio": one / two,
            "target": "at least 1.7",
        }
    )
    if ranks.mpiexec():
        job = {
            "rows": len(x),
            "columns": 100,
            "model": "glm",
            "family": "binomial",
            "repeats": max(settings.repeats, 2),
        }
        one, two = (ranks.on_ranks(count, threads=1, **job)["seconds"] for count in (1, 2))
        rows.append(
            {
                "change": f"1 to 2 ranks, {len(x):,} x 100",
                "before s": one,
                "after s": two,
                "ratio": one / two,
                "target": "at least 1.7",
            }
        )
    yield Table("Scaling of a logistic fit", rows, "" if ranks.mpiexec() else ranks.MISSING, bars("change", "ratio"))
