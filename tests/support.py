"""Data, comparisons and processes that many tests share."""

import os
import shutil
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import gpuirls

ROOT = Path(__file__).parent.parent
MPIEXEC = shutil.which("mpiexec", path=os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]]))
SOURCES = os.pathsep.join(str(ROOT / folder) for folder in ("", "kernels", "bench"))  # before any installed copy
ENVIRONMENT = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "PYTHONPATH": SOURCES, "OPENBLAS_NUM_THREADS": "1"}


_ROUNDING = 1e-13  # of the largest value, which a difference of such values may leave in a small one


def close(found, expected, tolerance=1e-8):
    """Holds each value to `tolerance` of its own size or, if it is smaller than most, of the median size.

    NaN and infinities must be in the same places, and something must be finite.
    """
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    assert found.shape == expected.shape or not (found.ndim and expected.ndim), (found.shape, expected.shape)
    found, expected = np.broadcast_arrays(found, expected)
    is_finite = np.isfinite(expected)
    assert is_finite.any(), "There is no finite value to compare."
    np.testing.assert_array_equal(found[~is_finite], expected[~is_finite])
    found, expected = found[is_finite], expected[is_finite]
    sizes = np.abs(expected)
    typical = np.quantile(sizes[sizes > 0], 0.5, method="lower") if sizes.any() else 0.0
    allowed = tolerance * np.maximum(sizes, typical) + min(tolerance, _ROUNDING) * sizes.max()
    errors = np.abs(found - expected)
    worst = np.argmax(np.nan_to_num(errors - allowed, nan=np.inf))
    assert errors[worst] <= allowed[worst], (
        f"{found[worst]} is not {expected[worst]} to {allowed[worst]:.1e}, but to {errors[worst]:.1e}"
    )


def same_fit(found, expected, tolerance=1e-8):
    assert found.names == expected.names
    assert found.converged and expected.converged
    close(found.params, expected.params, tolerance)
    if np.isnan(expected.bse).all():
        assert np.isnan(found.bse).all()
    else:
        close(found.bse, expected.bse, 10 * tolerance)


def same_as_alone(fits, alone):
    """`alone` gives the lone fit for a key."""
    for key, fit, params, bse in zip(fits.keys, fits, fits.params, fits.bse, strict=True):
        expected = alone(key)
        for name in ("names", "converged", "settings", "model"):
            assert getattr(fit, name) == getattr(expected, name), (key, name)
        for found, wanted in ((params, expected.params), (fit.params, params), (bse, expected.bse), (fit.bse, bse)):
            close(found, wanted)
        for name in (
            "nobs",
            "df_resid",
            "scale",
            "deviance",
            "null_deviance",
            "llf",
            "aic",
            "bic",
            "theta",
            "objective",
        ):
            found, wanted = getattr(fit, name), getattr(expected, name)
            assert found is wanted or np.isclose(found, wanted, rtol=1e-8, atol=1e-12, equal_nan=True), (key, name)


def ones(x):
    return np.column_stack([np.ones(len(x)), x])


def table(rows=400, seed=0):
    """One column for each kind of response and option."""
    rng = np.random.default_rng(seed)
    a, b = rng.standard_normal(rows), rng.uniform(10, 20, rows)
    shop, cluster = rng.choice(["north", "south", "east"], rows), rng.permutation(rows) // 4
    eta = 0.5 * a - 0.1 * (b - 15) + 0.4 * (shop == "south") + 0.4 * rng.standard_normal(rows)[cluster]
    life, end = np.exp(eta) * rng.weibull(2, rows), rng.exponential(3, rows)
    frame = pd.DataFrame(
        {
            "a": a, "b": b, "shop": shop, "cluster": cluster, "w": rng.uniform(0.5, 2, rows), "f": rng.integers(1, 4, rows),
            "exposure": rng.uniform(-0.3, 0.3, rows), "y": eta + rng.standard_t(4, rows), "hit": 1 * (rng.random(rows) < expit(eta)),
            "count": rng.poisson(np.exp(1 + eta)), "cost": rng.gamma(4, np.exp(eta) / 4), "time": np.minimum(life, end),
            "event": 1 * (life < end), "kind": np.array(["x", "y", "z"])[np.digitize(eta + rng.logistic(size=rows), [-0.5, 0.8])],
        }
    )  # fmt: skip
    frame["visit"] = frame.groupby("cluster").cumcount()
    frame[["c1", "c2", "c3"]] = gpuirls.rcm_sample([0.2, 0.3, 0.5], expit(a / 2 - 0.5), 12, rows, seed=rng)
    frame["claims"] = rng.poisson(np.exp(1.3 + eta) * rng.gamma(5, 1 / 5, rows)) * (rng.random(rows) > expit(a - 1))
    return frame


def poisson_step(eta, y):
    return eta + (y - np.exp(eta)) / np.exp(eta), np.exp(eta)


def curve(x, b):
    return b[0] * np.exp(b[1] * x)


def _normal(data, **options):
    def loglik(b):
        y = data.y.to_numpy() if isinstance(b, np.ndarray) else sys.modules["cupy"].asarray(data.y.to_numpy())
        return -0.5 * ((y - b[0]) / np.exp(b[1])) ** 2 - b[1]

    return gpuirls.mle(loglik, [0.0, 0.0], **options)


def _model(function, formula, **own):
    return lambda data, **options: getattr(gpuirls, function)(formula, data, **own, **options)


# Every model, as a function of `table()` or of one rank's share of it.
MODELS = {
    "logistic": _model("glm", "hit ~ a + b", family="binomial"),
    "poisson-factors": _model(
        "glm", "count ~ a * shop + b", family="poisson", weights="w", freq_weights="f", offset="exposure"
    ),
    "negative-binomial": _model("glm", "count ~ a + b", family="negative_binomial"),
    "hc3": _model("glm", "y ~ a + shop", cov="HC3", freq_weights="f"),
    "cluster": _model("glm", "y ~ a + shop", cov="cluster", groups="cluster"),
    "two-way": _model("glm", "y ~ a", cov="cluster", groups=["cluster", "visit"], small_sample=True),
    "absorbed": _model("glm", "cost ~ a + b | cluster + shop:visit", family="gamma", link="log", weights="w"),
    "qr": _model("glm", "y ~ b + I(b**2) + I(b**3)", solver="qr"),
    "splines": _model("glm", "y ~ scale(a) + bs(b, df=5)"),
    "multinomial": _model("glm", "kind ~ a + shop", family="multinomial"),
    "ordinal": _model(
        "glm", "C(kind, levels=['x', 'y', 'z']) ~ a + shop", family="ordinal", weights="w", offset="exposure"
    ),
    "ordinal-cluster": _model("glm", "f ~ a + b", family="ordinal", link="probit", cov="cluster", groups="cluster"),
    "inflated": _model("glm", "claims ~ a + shop", family="poisson", inflation="a", offset="exposure", cov="HC0"),
    "inflated-theta": _model("glm", "claims ~ a + b", family="negative_binomial", inflation="1", weights="w"),
    "firth": _model("glm", "hit ~ a + shop + I(a > 2.5)", family="binomial", firth=True, weights="w"),
    "bounds": _model("glm", "count ~ a + b + shop", family="poisson", bounds={"b": (0, None), "shop": (-1, 0.2)}),
    "bounded-lasso": _model("glm", "hit ~ a + b", family="binomial", alpha=0.01, l1_ratio=1, bounds={"a": (0, 0.2)}),
    "lasso": _model("glm", "hit ~ a + b + shop", family="binomial", alpha=0.02, l1_ratio=0.8),
    "owl-qn": _model("glm", "hit ~ a + b + shop", family="binomial", alpha=0.02, l1_ratio=0.8, solver="lbfgs"),
    "cross-validated": _model("wls", "y ~ a + b + shop", alpha=[0.3, 0.03, 0.003], l1_ratio=0.5, folds=3),
    "sketch": _model("glm", "hit ~ a + b", family="binomial", solver="sketch", sample_size=150, sampling="working"),
    "sampled": _model("glm", "hit ~ a + b", family="binomial", solver="sketch", sample_size=150, refine=False),
    "rlm": _model("rlm", "y ~ a + b", norm="bisquare", weights="w", freq_weights="f"),
    "irls": _model("irls", "count ~ a + shop", reweight=poisson_step, cov="HC0"),
    "banded-rows": _model("wls", "y ~ a + shop", weights=gpuirls.Banded([2, -0.5, 0.2])),
    "banded-columns": _model("wls", "y ~ a + shop", weights=gpuirls.Banded([2, -0.5, 0.2]), decomposition="columns"),
    "quantile": _model("quantile", "y ~ a + b", tau=0.3, weights="w"),
    "lp": _model("lp", "y ~ a + b", p=1.5),
    **{
        f"gee-{corr}": _model("gee", "hit ~ a + shop", family="binomial", groups="cluster", time="visit", corr=corr)
        for corr in ("exchangeable", "ar1", "unstructured")
    },
    "weibull": _model("aft", "time ~ a + b", event="event"),
    "gamma-aft": _model("aft", "time ~ a + shop", event="event", dist="gamma"),
    "nls": lambda data, **options: gpuirls.nls(
        curve, data.a.to_numpy(), data.cost.to_numpy(), start=[1, 0], norm="bisquare", **options
    ),
    "rcm": _model("rcm", "c1 + c2 + c3 ~ a"),
    "mle": _normal,
    "recovery": lambda data, **options: gpuirls.sparse_recovery(*_measurements(data), **options),
}


def _measurements(data):
    rows = np.array([np.random.default_rng(i).standard_normal(40) for i in data.index if i % 20 == 0]).reshape(-1, 40)
    return rows, rows[:, [3, 17, 29]] @ [1.0, -2.0, 0.5]


def start(*command, ranks=None, env=None, **options):
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks else []
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL, "text": True}
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, command)], env=os.environ | ENVIRONMENT | (env or {}), **pipes, **options
    )


def finish(process, timeout=600):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        process.terminate()
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def script(code):
    prelude = "import numpy as np, pandas as pd, gpuirls\nfrom mpi4py import MPI\nfrom tests.support import *\ncomm = MPI.COMM_WORLD\n"
    return prelude + textwrap.dedent(code)


def on_ranks(ranks, code, **options):
    """Runs the code under a real mpiexec. A failed assertion on any rank fails the test."""
    done = finish(start("-m", "mpi4py", "-c", script(code), ranks=ranks, **options))
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def share(data, comm):
    """Uneven runs of rows. With three ranks or more, rank 1 has none."""
    sizes = np.arange(1, comm.size + 1) * ((np.arange(comm.size) != 1) | (comm.size < 3))
    edges = np.append(0, np.cumsum(sizes)) * len(data) // sizes.sum()
    return data[edges[comm.rank] : edges[comm.rank + 1]]


def refusal(call, kind=gpuirls.DataError):
    try:
        call()
    except kind as error:
        return str(error)
    raise AssertionError("it was not refused")


PATIENCE = 120  # seconds, after which a test calls it a hang


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)
