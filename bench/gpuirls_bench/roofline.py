"""Each CPU sweep against this machine's measured bandwidth and GEMM rate."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuirls import resources
from gpuirls.backends.basis import Basis
from gpuirls.backends.cpu import CpuBackend
from gpuirls.backends.request import Gram, Request
from gpuirls.design.block import Block
from gpuirls.design.layout import Layout
from gpuirls.engine.median import Bracket, select
from gpuirls_bench import simulate
from gpuirls_bench.measure import median_seconds
from gpuirls_bench.report import Settings, Table, bars
from gpuirls_kernels.histogram import Binning
from gpuirls_kernels.rows import Nothing, glm, robust

SWEEPS = {"score": Gram.NONE, "rough Gram": Gram.ROUGH, "Gram": Gram.EXACT}
_SHAPES = ((1e7, 10), (1e6, 100), (1e5, 1000))
_CLOSE_GUESS = 1.001  # as the last iteration's median is, inside a fit


class Work(NamedTuple):
    """The least that a sweep must do."""

    size: float  # bytes of X and y
    operations: float  # in its two products and its triangle


def work(rows: int, columns: int, gram: Gram) -> Work:
    cells = float(rows) * (columns + 1)
    return Work(size=8 * cells, operations=cells * (4 + (columns + 2 if gram else 0)))


class Roof(NamedTuple):
    bandwidth: float  # bytes a second
    rate: float  # float64 operations a second

    def percent(self, needed: Work, seconds: float) -> float:
        return 100 * max(needed.size / self.bandwidth, needed.operations / self.rate) / seconds


def with_intercept(columns: int) -> Basis:
    return Basis.centred_at(Layout.plain(("",) * columns, intercept=True))


def logistic_request(columns: int, gram: Gram) -> Request[Nothing]:
    return Request(glm.fit("binomial", "logit"), np.full(columns + 1, 0.01), glm.Shape(0.0), gram, repeated=True)


def run(settings: Settings) -> Iterator[Table]:
    roof, rows = _measure_roof(settings), []
    for count, columns in _SHAPES:
        x = simulate.columns(settings.rows(count), columns)
        block, shape = Block(x, simulate.response(x, "binomial")), f"{len(x):,} x {columns}"
        backend = CpuBackend([block], with_intercept(columns), resources.threads([resources.cores()]))
        with resources.serial_blas:
            for name, gram in SWEEPS.items():
                sweep = functools.partial(backend.sweep, logistic_request(columns, gram))
                (seconds,), needed = median_seconds(settings.repeats, sweep), work(len(x), columns, gram)
                rates = {"GB/s": needed.size / seconds / 1e9, "GFLOP/s": needed.operations / seconds / 1e9}
                rows.append(
                    {
                        "sweep": f"{name}, {shape}",
                        "ms": 1e3 * seconds,
                        **rates,
                        "% of roofline": roof.percent(needed, seconds),
                    }
                )
            rows.append({"sweep": f"median's selection, {shape}", "ms": 1e3 * _selection_seconds(backend, settings)})
    note = f"Measured here: {roof.bandwidth / 1e9:.1f} GB/s reading a matrix, and {roof.rate / 1e9:.0f} GFLOP/s in float64 GEMM."
    yield Table("CPU sweeps of a logistic model", rows, note, bars("sweep", "% of roofline"))


def _measure_roof(settings: Settings) -> Roof:
    side = settings.rows(3000, 300)
    wide, square = np.ones((settings.rows(1e5), 1000)), np.ones((side, side))
    reading, multiplying = median_seconds(settings.repeats, lambda: wide @ wide[0], lambda: square @ square)
    return Roof(wide.nbytes / reading, 2 * side**3 / multiplying)


def _selection_seconds(backend: CpuBackend, settings: Settings) -> float:
    """With the residuals at hand."""
    request: Request[Nothing] = Request(robust.residual_size(), np.full(backend.basis.size, 0.01))
    median, _ = select(functools.partial(backend.histogram, request), 0.5, Bracket.of(0.1, 10))

    def of_kept_residuals(binning: Binning, fresh: bool) -> np.ndarray:
        return backend.histogram(request, binning, fresh=False)

    guess = Bracket.of(median / _CLOSE_GUESS, median * _CLOSE_GUESS)
    return median_seconds(settings.repeats, lambda: select(of_kept_residuals, 0.5, guess))[0]
