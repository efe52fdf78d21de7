"""Every kernel and collective on the GPUs, against the CPU."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Literal

import numpy as np

import gpuirls
from gpuirls.agreement import difference
from gpuirls.backends.basis import Basis
from gpuirls.backends.cpu.device import Cpu
from gpuirls.backends.cuda import device_inverse_root, runtime, tuning
from gpuirls.backends.cuda.sweeps import Sweeper
from gpuirls.backends.protocol import host_inverse_root
from gpuirls.backends.request import Gram, Request, Sums
from gpuirls.design.block import Block
from gpuirls.design.layout import Layout
from gpuirls_kernels.cuda import GramMethod
from gpuirls_kernels.cuda.catalog import LOGIT
from gpuirls_kernels.rows import Nothing
from gpuirls_kernels.rows.glm import Shape

Order = Literal["C", "F"]
Check = tuple[str, Callable[[], float], float]  # its name, a function that gives its error, and the error allowed


def sweep_error(gpu: runtime.Gpu, rows: int, columns: int, order: Order, gram: Gram, method: GramMethod) -> float:
    """Of a logistic sweep. A rough Gram is formed in float32, whether or not this GPU would choose to."""
    rng = np.random.default_rng(columns)
    x = np.asarray(rng.standard_normal((rows, columns)) + 3, order=order)
    block = Block(x, (rng.random(rows) < 0.4).astype(float), rng.random(rows), offset=rng.random(rows))
    layout = Layout.plain(("",) * columns, intercept=True)
    basis = Basis(layout, shift=np.append(0, np.full(columns, 3.0)), scale=np.append(1, np.full(columns, 0.5)))
    beta = rng.standard_normal(columns + 1) / np.sqrt(columns)
    request = Request(LOGIT, beta, Shape(0.0), gram, repeated=True)
    with gpu:
        sweeper = Sweeper(gpu, basis, method)
        sweeper.rough_in_float32 = True
        found = sweeper.sums(block.convert(gpu.put), request)
    expected = Cpu(basis, 1).sums(block, replace(request, gram=Gram.EXACT if gram else Gram.NONE))
    return difference(_flat(found), _flat(expected))


def _flat(sums: Sums[Nothing]) -> np.ndarray:
    return np.concatenate(
        [[sums.count, sums.loss, sums.squares], sums.score, [] if sums.gram is None else sums.gram.ravel()]
    )


def _factor_error(gpu: runtime.Gpu) -> float:
    x = np.random.default_rng(0).standard_normal((200, 40))
    with gpu:
        return difference(device_inverse_root(gpu, x.T @ x), host_inverse_root(x.T @ x))  # type: ignore[arg-type]


def _fits() -> dict[str, Callable[..., gpuirls.Fit]]:
    import scipy.sparse

    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((300, 3)), rng.standard_normal(300)
    sparse = scipy.sparse.random_array((300, 6), density=0.3, rng=rng, format="csr")
    return {
        "sparse columns": functools.partial(gpuirls.glm, sparse, y),
        "median selection": functools.partial(gpuirls.rlm, x, y),
        "QR and refinement": functools.partial(gpuirls.glm, x, y, solver="qr", cov="HC3"),
        "several predictors": functools.partial(gpuirls.glm, x, np.arange(300) % 3, family="multinomial"),
        "clusters": functools.partial(gpuirls.gee, x, y, groups=np.arange(300) // 4, corr="exchangeable"),
        "clumped counts": functools.partial(gpuirls.rcm, gpuirls.rcm_sample([0.2, 0.3, 0.5], 0.4, 20, 100, seed=0)),
    }


def _fit_error(fit: Callable[..., gpuirls.Fit], device: str, comm: Any = None) -> float:
    found, expected = fit(device=device, comm=comm), fit(device="cpu", comm=comm)
    return max(difference(found.params, expected.params), difference(found.bse, expected.bse))


def kernel_checks(gpu: runtime.Gpu) -> Iterator[Check]:
    shapes = [(columns, GramMethod.DOUBLE, gram) for columns in (7, 40, 128) for gram in Gram]
    shapes += [(columns, method, Gram.EXACT) for columns in (140, 520) for method in tuning.methods(gpu)]
    shapes += [(columns, GramMethod.DOUBLE, Gram.ROUGH) for columns in (140, 520)]
    orders: list[Order] = ["C", "F"]
    for (columns, method, gram), order in itertools.product(shapes, orders):
        kind = {Gram.NONE: "score", Gram.ROUGH: "float32 Gram", Gram.EXACT: f"{method} Gram".removeprefix("f8 ")}[gram]
        rows = 300 if columns < 16 else 70 if columns < 500 else 20
        error = functools.partial(sweep_error, gpu, rows, columns, order, gram, method)
        yield f"{kind}, {columns} columns, {order} order", error, 1e-5 if gram == Gram.ROUGH else 1e-12
    yield "factorization", functools.partial(_factor_error, gpu), 1e-12
    for name, fit in _fits().items():
        yield name, functools.partial(_fit_error, fit, f"cuda:{gpu.index}"), 1e-9


def collective_checks(comm: Any) -> Iterator[Check]:
    robust = _fits()["median selection"]
    for reduce in ("tree", "native"):
        fit = functools.partial(robust, reduce=reduce)
        yield f"merging over all GPUs, reduce={reduce}", functools.partial(_fit_error, fit, "cuda", comm), 1e-9
