"""Each kind of sweep, and each CUDA library, on one GPU against the CPU."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from gpuirls.agreement import difference
from gpuirls.backends.basis import Basis
from gpuirls.backends.cpu.device import Cpu
from gpuirls.backends.cuda import tuning
from gpuirls.backends.cuda.roots import device_inverse_root
from gpuirls.backends.cuda.runtime import Gpu
from gpuirls.backends.cuda.sweeps import Sweeper
from gpuirls.backends.request import Gram, Request, Sums
from gpuirls.backends.roots import host_inverse_root
from gpuirls.cli.doctor.findings import Check, Stage
from gpuirls.design.block import Block
from gpuirls.design.layout import Layout
from gpuirls_kernels.cuda import GramMethod
from gpuirls_kernels.cuda.catalog import LOGIT
from gpuirls_kernels.rows import Nothing
from gpuirls_kernels.rows.glm import Shape

Order = Literal["C", "F"]

CELLS_A_PROCESSOR = 40_000  # at every width, each block then takes several turns of its loop
_LEAST_ROWS = 20
_FUSED_WIDTHS = (7, 40, 128)  # for the narrow kernel, a middling tile and the widest
_WIDE_WIDTHS = (140, 520)  # for each size of the wide Gram's tiles
_TUNED_WIDTHS = (15, 60, 100, 128)  # for rows in registers, and for tiles that are part full and full
_FLOAT64_ERROR, _FLOAT32_ERROR = 1e-11, 1e-4


def _sweeps(gpu: Gpu) -> Iterator[tuple[int, Gram, GramMethod]]:
    """The method TENSOR stands for the tuned kernels, and the others for the plain ones."""
    yield from ((columns, gram, GramMethod.DOUBLE) for columns in _FUSED_WIDTHS for gram in Gram)
    yield from ((columns, Gram.ROUGH, GramMethod.DOUBLE) for columns in _WIDE_WIDTHS)
    yield from ((columns, Gram.EXACT, method) for method in tuning.methods(gpu) for columns in _WIDE_WIDTHS)
    if gpu.tensor_fp64:
        yield from ((columns, gram, GramMethod.TENSOR) for columns in _TUNED_WIDTHS for gram in (Gram.NONE, Gram.EXACT))


def checks(gpu: Gpu) -> Iterator[Check]:
    orders: list[Order] = ["C", "F"]
    for (columns, gram, method), order in itertools.product(_sweeps(gpu), orders):
        kind = {Gram.NONE: "score", Gram.ROUGH: "float32 Gram", Gram.EXACT: "Gram"}[gram]
        rows = max(_LEAST_ROWS, CELLS_A_PROCESSOR * gpu.processors // columns)
        yield Check(
            Stage.LIBRARIES if method is GramMethod.SYRK else Stage.KERNELS,
            f"{method} {kind}, {columns} columns, {order} order".removeprefix("f8 "),
            functools.partial(sweep_error, gpu, rows, columns, order, gram, method),
            _FLOAT32_ERROR if gram == Gram.ROUGH else _FLOAT64_ERROR,
        )
    yield Check(Stage.LIBRARIES, "factorization", functools.partial(_factor_error, gpu), _FLOAT64_ERROR)


def sweep_error(gpu: Gpu, rows: int, columns: int, order: Order, gram: Gram, method: GramMethod) -> float:
    """Of a logistic sweep. Rough Grams are in float32 and tuned kernels run, whether or not a fit would have it so."""
    rng = np.random.default_rng(columns)
    x = np.asarray(rng.standard_normal((rows, columns)) + 3, order=order)
    block = Block(x, (rng.random(rows) < 0.4).astype(float), rng.random(rows), offset=rng.random(rows))
    layout = Layout.plain(("",) * columns, intercept=True)
    basis = Basis(layout, shift=np.append(0, np.full(columns, 3.0)), scale=np.append(1, np.full(columns, 0.5)))
    request = Request(LOGIT, rng.standard_normal(columns + 1) / np.sqrt(columns), Shape(0.0), gram, repeated=True)
    with gpu:
        sweeper = Sweeper(gpu, basis, method, (lambda *_: True) if method is GramMethod.TENSOR else None)
        sweeper.rough_in_float32 = True
        found = sweeper.sums(block.convert(gpu.put), request)
    expected = Cpu(basis, 1).sums(block, replace(request, gram=Gram.EXACT if gram else Gram.NONE))
    return difference(_flat(found), _flat(expected))


def _flat(sums: Sums[Nothing]) -> np.ndarray:
    gram = np.zeros(0) if sums.gram is None else sums.gram.ravel()
    return np.concatenate([[sums.count, sums.loss, sums.squares], sums.score, gram])


def _factor_error(gpu: Gpu) -> float:
    x = np.random.default_rng(0).standard_normal((200, 40))
    with gpu:
        found, expected = device_inverse_root(gpu, x.T @ x), host_inverse_root(x.T @ x)
    if found is None or expected is None:
        return np.inf
    pairs = (
        (found.matrix, expected.matrix),
        (found.inverse(), expected.inverse()),
        (found.times(x[0]), expected.times(x[0])),
    )
    return max(difference(*pair) for pair in pairs)
