"""Every model on made-up data, as a function of the common options."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import expit

import gpuirls
from gpuirls.arrays import Array

Answer: TypeAlias = gpuirls.Fit | gpuirls.Fits | np.ndarray

_VECTORS = 4  # about as many as a row has on the device beside its columns, with their scratch
_LEAST_ROWS_A_COLUMN = 4


class Trial(NamedTuple):
    run: Callable[..., Answer]
    nbytes: int  # about what it holds on the device. Zero: it is too small to stream.
    allowed: float = 1e-7  # difference from the CPU. Each side is within the tolerance of 1e-8.


def on_rows(run: Callable[..., Answer], x: np.ndarray) -> Trial:
    return Trial(run, x.nbytes + _VECTORS * x.itemsize * len(x))


def _poisson_step(eta: Array, y: Array) -> tuple[Array, Array]:
    return eta + y / np.exp(eta) - 1, np.exp(eta)


def _growth(x: Array, b: Array) -> Array:
    return b[0] * np.exp(b[1] * x)


def _hill(b: Array) -> Array:
    return -((b - 1) ** 2) - b**4


def _second_formula(table: dict[str, np.ndarray], **options: Any) -> gpuirls.Fit:
    with gpuirls.Dataset(table) as data:
        gpuirls.glm("count ~ C(shop) + C(day) + a", data, family="poisson", **options)
        return gpuirls.glm("count ~ a * C(day)", data, family="poisson", weights="w", **options)


def _replicates(fit: Callable[..., gpuirls.Fit], **options: Any) -> np.ndarray:
    return fit(**options).bootstrap(3).params


def trials(rows: int) -> dict[str, Trial]:
    rng = np.random.default_rng(0)
    x, weights, groups = rng.standard_normal((rows, 3)), rng.uniform(0.5, 2, rows), np.arange(rows) // 4
    eta = x @ [0.5, -0.3, 0.1]
    y, hit, count = eta + rng.standard_t(4, rows), rng.random(rows) < expit(eta), rng.poisson(np.exp(eta))
    size, event = np.exp(eta) * rng.weibull(2, rows), rng.random(rows) < 0.8
    table = {
        "a": x[:, 0],
        "shop": rng.integers(0, 5, rows),
        "day": rng.integers(0, 3, rows),
        "count": count,
        "w": weights,
    }
    wide = rng.standard_normal((max(rows // 20, _LEAST_ROWS_A_COLUMN * 140), 140))
    counts = gpuirls.rcm_sample([0.2, 0.3, 0.5], expit(eta), 20, rows, seed=rng)
    measurements = rng.standard_normal((20, 40))

    glm, logistic = gpuirls.glm, partial(gpuirls.glm, x, hit, family="binomial")
    models: dict[str, Callable[..., Answer]] = {
        "logistic": logistic,
        "Poisson with factors": partial(glm, "count ~ a + C(shop) + C(day)", table, family="poisson", weights="w"),
        "absorbed effects": partial(
            glm, "count ~ a | shop + day", table, family="poisson", cov="cluster", groups="shop"
        ),
        "multinomial": partial(glm, x, np.digitize(y, [-0.5, 0.5]), family="multinomial"),
        "ordinal": partial(glm, x, np.digitize(y, [-0.5, 0.5]), family="ordinal", cov="HC0"),
        "zero-inflated": partial(glm, x, count * (rng.random(rows) < 0.7), family="poisson", inflation="1"),
        "Firth": partial(logistic, firth=True),
        "bounds": partial(logistic, bounds={"x2": (0, None)}),
        "many responses": partial(gpuirls.glm_many, x, np.column_stack([count, count[::-1]]), family="poisson"),
        "many groups": partial(gpuirls.glm_many, x, hit, by=np.arange(rows) % 3, family="binomial"),
        "bootstrap": partial(_replicates, logistic),
        "a Dataset": partial(_second_formula, table),
        "lasso": partial(logistic, alpha=0.02, l1_ratio=1.0),
        "sketch": partial(logistic, solver="sketch", sample_size=rows // 2),
        "QR with HC3": partial(glm, x, y, solver="qr", cov="HC3"),
        "clustered errors": partial(glm, x, y, cov="cluster", groups=np.arange(rows) % 20),
        "banded wls": partial(gpuirls.wls, x, y, weights=gpuirls.Banded([2.0, -0.5])),
        "rlm": partial(gpuirls.rlm, x, y),
        "quantile": partial(gpuirls.quantile, x, y, tau=0.3),
        "lp": partial(gpuirls.lp, x, y, p=3.0),
        "gee": partial(gpuirls.gee, x, y, groups=groups, corr="exchangeable"),
        "aft": partial(gpuirls.aft, x, size, event=event),
        "irls": partial(gpuirls.irls, x, count, _poisson_step),
        "nls": partial(gpuirls.nls, _growth, x[:, 0], size, start=[1.0, 0.0]),
        "rcm": partial(gpuirls.rcm, counts, x),
        "leverage_scores": partial(gpuirls.leverage_scores, x),
    }
    return {
        **{name: on_rows(run, x) for name, run in models.items()},
        "wide wls": on_rows(partial(gpuirls.wls, wide, rng.standard_normal(len(wide))), wide),
        "sparse_recovery": Trial(partial(gpuirls.sparse_recovery, measurements, measurements[:, 3]), 0),
        "mle": Trial(partial(gpuirls.mle, _hill, [0.0, 0.2]), 0, allowed=1e-5),  # by finite differences
    }
