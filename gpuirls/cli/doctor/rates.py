"""How much of a GPU's speed a fit gets. These pass whatever they measure."""

import functools
from collections.abc import Iterator

import numpy as np

from gpuirls.backends.cuda import rates, tuning
from gpuirls.backends.cuda.runtime import Gpu
from gpuirls.backends.request import Gram
from gpuirls.cli.doctor.findings import Check, Stage
from gpuirls.design.block import Block

CELLS_A_PROCESSOR = 500_000  # an A100's X is then 400 MB, ten times its cache
SQUARE_SIDE = 4096  # of the product that measures the arithmetic
_WIDTHS = (10, 100, 1000)


def checks(gpu: Gpu, threads: int) -> Iterator[Check]:
    cells = np.random.default_rng(0).random(max(CELLS_A_PROCESSOR * gpu.processors, max(_WIDTHS)))
    roof = functools.cache(lambda: rates.roof(gpu, cells.size, SQUARE_SIDE))

    def percent(columns: int, gram: Gram) -> float:
        x = cells[: cells.size // columns * columns].reshape(-1, columns)
        with gpu:
            block = Block(x, x[:, 0].round()).convert(gpu.put)
        seconds = rates.sweep_seconds(gpu, block, gram, tuning.wide_method(gpu, columns + 1))
        return rates.percent_of_roof(roof(), block, gram, seconds)

    yield Check(Stage.RATES, "memory", lambda: roof().bandwidth / 1e9, unit="GB/s")
    yield Check(Stage.RATES, "float64 products", lambda: roof().rate / 1e9, unit="GFLOP/s")
    for columns in _WIDTHS:
        for name, gram in (("score", Gram.NONE), ("Gram", Gram.EXACT)):
            measure = functools.partial(percent, columns, gram)
            yield Check(Stage.RATES, f"{name} sweep, {columns} columns", measure, unit="% of the roofline")
    yield Check(Stage.RATES, "upload", lambda: rates.upload_rate(gpu, cells, threads) / 1e9, unit="GB/s")
