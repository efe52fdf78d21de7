"""Every kernel and collective on the GPUs, against the CPU."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import gpuirls
from gpuirls.agreement import difference
from gpuirls.backends.basis import Basis
from gpuirls.backends.cpu import Cpu
from gpuirls.backends.cuda import device_inverse_root, runtime, tuning
from gpuirls.backends.cuda.shard import Share
from gpuirls.backends.cuda.sweeps import Sweeper
from gpuirls.backends.protocol import Gram, Request, host_inverse_root
from gpuirls.design.block import Block
from gpuirls.design.layout import Layout
from gpuirls_kernels.cuda.catalog import LOGIT

Check = tuple[str, Callable[[], float], float]  # its name, a function that gives its error, and the error allowed


def sweep_error(
    gpu: runtime.Gpu, columns: int, order: str, gram: Gram, method: str, single: bool, rows: int = 333
) -> float:
    rng = np.random.default_rng(columns)
    x = np.asarray(rng.standard_normal((rows, columns)) + 3, order=order)  # type: ignore[call-overload]
    block = Block(x, (rng.random(rows) < 0.4).astype(float), rng.random(rows), offset=rng.random(rows))
    basis = Basis(
        Layout.plain(("",) * columns, True), np.append(0, np.full(columns, 3.0)), np.append(1, np.full(columns, 0.5))
    )
    request = Request(LOGIT, rng.standard_normal(columns + 1) / np.sqrt(columns), gram=gram, repeated=True)
    with gpu:
        sweeper = Sweeper(gpu, basis, method)
        sweeper.single_precision = single
        found = sweeper.sums(Share(block, slice(0, rows)).load().convert(gpu.put), request)
    return difference(
        found,
        Cpu(basis, 1).sums(block, request if gram != Gram.ROUGH else Request(LOGIT, request.beta, gram=Gram.EXACT)),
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
        "clusters": functools.partial(gpuirls.gee, x, y, groups=np.arange(300) // 4, corr="exchangeable"),
        "clumped counts": functools.partial(gpuirls.rcm, gpuirls.rcm_sample([0.2, 0.3, 0.5], 0.4, 20, 100, seed=0)),
    }


def _fit_error(fit: Callable[..., gpuirls.Fit], device: str, comm: Any = None) -> float:
    found, expected = fit(device=device, comm=comm), fit(device="cpu", comm=comm)
    return max(difference(found.params, expected.params), difference(found.bse, expected.bse))


def kernel_checks(gpu: runtime.Gpu) -> Iterator[Check]:
    shapes = [(columns, "f8", gram) for columns in (7, 40, 128) for gram in Gram]
    shapes += [(columns, method, Gram.EXACT) for columns in (140, 520) for method in tuning.methods(gpu)]
    shapes += [(140, "f8", Gram.ROUGH), (520, "f8", Gram.ROUGH)]
    for (columns, method, gram), order in itertools.product(shapes, "CF"):
        kind = {Gram.NONE: "score", Gram.ROUGH: "float32 Gram", Gram.EXACT: f"{method} Gram".removeprefix("f8 ")}[gram]
        error = functools.partial(
            sweep_error, gpu, columns, order, gram, method, True, 300 if columns < 16 else 70 if columns < 500 else 20
        )
        yield f"{kind}, {columns} columns, {order} order", error, 1e-5 if gram == Gram.ROUGH else 1e-12
    yield "factorization", functools.partial(_factor_error, gpu), 1e-12
    for name, fit in _fits().items():
        yield name, functools.partial(_fit_error, fit, f"cuda:{gpu.index}"), 1e-9


def collective_checks(comm: Any) -> Iterator[Check]:
    robust = _fits()["median selection"]
    for reduce in ("tree", "native"):
        fit = functools.partial(robust, reduce=reduce)
        yield f"merging over all GPUs, reduce={reduce}", functools.partial(_fit_error, fit, "cuda", comm), 1e-9
