"""Each CPU sweep against this machine's measured bandwidth and GEMM rate."""

import functools
from collections.abc import Iterator

import numpy as np

from gpuirls import resources
from gpuirls.backends.cpu import CpuBackend
from gpuirls.backends.request import Gram, Request
from gpuirls.backends.roofline import Roof, logistic_request, with_intercept, work
from gpuirls.design.block import Block
from gpuirls.engine.median import Bracket, select
from gpuirls_bench import simulate
from gpuirls_bench.measure import median_seconds
from gpuirls_bench.report import Settings, Table, bars
from gpuirls_kernels.histogram import Binning
from gpuirls_kernels.rows import Nothing, robust

SWEEPS = {"score": Gram.NONE, "rough Gram": Gram.ROUGH, "Gram": Gram.EXACT}
_SHAPES = ((1e7, 10), (1e6, 100), (1e5, 1000))
_CLOSE_GUESS = 1.001  # as the last iteration's median is, inside a fit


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
