"""Each CPU sweep against this machine's measured bandwidth and GEMM rate."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuirls import resources
from gpuirls.backends.basis import Basis
from gpuirls.backends.cpu import CpuBackend
from gpuirls.backends.protocol import Gram, Request
from gpuirls.design.block import Block
from gpuirls.design.layout import Layout
from gpuirls.engine.median import bracket, select
from gpuirls_bench import simulate
from gpuirls_bench.measure import median_seconds
from gpuirls_bench.report import Settings, Table, bars
from gpuirls_kernels.code import Code
from gpuirls_kernels.cuda.catalog import LOGIT

SWEEPS = {"score": Gram.NONE, "rough Gram": Gram.ROUGH, "Gram": Gram.EXACT}


def work(rows: int, columns: int, gram: Gram) -> tuple[float, float]:
    """The bytes that a sweep must read, and the operations in its two products and its triangle."""
    return 8.0 * rows * (columns + 1), float(rows) * (columns + 1) * (4 + (columns + 2) * bool(gram))


def _kept(histogram: Any, low: int, shift: int, fresh: bool) -> np.ndarray:
    return histogram(low, shift, False)


def run(settings: Settings) -> Iterator[Table]:
    wide, square = np.ones((settings.rows(1e5), 1000)), np.ones((settings.rows(3000, 300),) * 2)
    reading, multiplying = median_seconds(settings.repeats, lambda: wide @ wide[0], lambda: square @ square)
    bandwidth, rate, rows = wide.nbytes / reading, 2 * len(square) ** 3 / multiplying, []
    for count, columns in ((1e7, 10), (1e6, 100), (1e5, 1000)):
        x = simulate.columns(settings.rows(count), columns)
        y, beta = simulate.response(x, "binomial"), np.full(columns + 1, 0.01)
        basis = Basis.centred_at(Layout.plain(("",) * columns, intercept=True))
        backend, shape = (
            CpuBackend([Block(x, y)], basis, resources.threads([resources.cores()])),
            f"{len(x):,} x {columns}",
        )
        with resources.serial_blas:
            for name, gram in SWEEPS.items():
                (seconds,) = median_seconds(
                    settings.repeats, functools.partial(backend.sweep, Request(LOGIT, beta, gram=gram))
                )
                size, operations = work(len(x), columns, gram)
                bound = max(size / bandwidth, operations / rate)
                rows.append(
                    {
                        "sweep": f"{name}, {shape}",
                        "ms": 1e3 * seconds,
                        "GB/s": size / seconds / 1e9,
                        "GFLOP/s": operations / seconds / 1e9,
                        "% of roofline": 100 * bound / seconds,
                    }
                )
            # As inside a fit: the residuals are at hand, and the last iteration's median is a close guess.
            histogram = functools.partial(backend.histogram, Request(Code("rows.robust.size"), beta))
            guess = select(histogram, 0.5, bracket(0.1, 10))[0]
            selection = functools.partial(
                select,
                functools.partial(_kept, histogram),
                0.5,
                bracket(guess / 1.001, guess * 1.001),
            )
            rows.append(
                {"sweep": f"median's selection, {shape}", "ms": 1e3 * median_seconds(settings.repeats, selection)[0]}
            )
    note = f"Measured here: {bandwidth / 1e9:.1f} GB/s reading a matrix, and {rate / 1e9:.0f} GFLOP/s in float64 GEMM."
    yield Table("CPU sweeps of a logistic model", rows, note, bars("sweep", "% of roofline"))
