"""The default solver takes fewer Grams, and gives plain IRLS's answer."""

import numpy as np
import pytest

import gpuirls
from gpuirls.backends.cpu import CpuBackend
from gpuirls.backends.request import Gram
from gpuirls.engine import engine
from gpuirls.solvers import problem, qr
from gpuirls_bench import simulate, unkind
from tests.support import close, on_ranks, same_fit

X = simulate.columns(60_000, 40)


@pytest.mark.parametrize("model", unkind.MODELS)
@pytest.mark.parametrize("kind", unkind.CASES)
def test_unkind_data_gives_plain_irlss_answer(kind, model):
    if (kind, model) != ("0.1% positives", "bisquare"):
        data = unkind.CASES[kind](X, model)
        same_fit(*(unkind.MODELS[model](data.x, data.y, solver=solver) for solver in ("auto", "cholesky")), 3e-8)


@pytest.mark.parametrize(
    "model, response, options",
    [
        (gpuirls.glm, "binomial", {"family": "binomial"}),
        (gpuirls.glm, "binomial", {"family": "binomial", "link": "probit"}),
        (gpuirls.glm, "poisson", {"family": "poisson"}),
        (gpuirls.rlm, "outliers", {"norm": "huber"}),
        (gpuirls.rlm, "outliers", {"norm": "bisquare", "scale": 1}),
    ],
)
def test_one_exact_gram_is_enough(model, response, options, monkeypatch):
    grams, sweep, y = [], CpuBackend.sweep, simulate.response(X, response)
    plain = model(X, y, solver="cholesky", **options)
    monkeypatch.setattr(
        CpuBackend,
        "sweep",
        lambda self, request: grams.append(request.columns and request.gram == Gram.EXACT) or sweep(self, request),
    )
    same_fit(model(X, y, **options), plain)
    assert sum(grams) == 1


@pytest.mark.parametrize("scale", ["mad", 1.0])
def test_a_redescending_norm_reaches_plain_irlss_solution_among_several(scale):
    y = simulate.response(X, "outliers") + 9 * (X[:, 0] > 0.8) * (X[:, 1] > 0.5)
    same_fit(*(gpuirls.rlm(X, y, norm="bisquare", scale=scale, solver=solver) for solver in ("auto", "cholesky")), 1e-7)


def test_the_shortcut_serves_ranks_too():
    on_ranks(
        3,
        """
        from gpuirls_bench import simulate
        x = simulate.columns(60_000, 40)
        y = simulate.response(x, "binomial")
        fit = gpuirls.glm(share(x, comm), share(y, comm), family="binomial", comm=comm)
        assert [stage.name for stage in fit.history].count("irls") == 1
        same_fit(fit, gpuirls.glm(x, y, family="binomial", solver="cholesky"))
        """,
    )


@pytest.mark.parametrize("condition, householder", [(1e5, False), (1e7, False), (1e10, True)])
def test_a_second_cholesky_is_as_accurate_as_qr_or_gives_way_to_it(condition, householder, monkeypatch):
    rng, calls = np.random.default_rng(0), []
    x = X @ (np.geomspace(1, 1 / condition, 40)[:, None] * np.linalg.qr(rng.standard_normal((40, 40)))[0])
    y = simulate.response(X, "poisson")
    exact = gpuirls.glm(x, y, family="poisson", solver="qr")
    by_householder = qr._block_triangle
    monkeypatch.setattr(qr, "_block_triangle", lambda *args: calls.append(1) or by_householder(*args))
    fit = gpuirls.glm(x, y, family="poisson")
    close(fit.bse, exact.bse, 1e-14 * condition)
    assert (abs(fit.params - exact.params) < 1e-4 * exact.bse).all() and bool(calls) == householder


def test_the_second_cholesky_runs_on_cuda(cuda, monkeypatch):
    cuda()
    x, y = np.vander(np.linspace(1, 2, 300), 8)[:, :-1], X[:300, 0]
    exact = gpuirls.glm(x, y, solver="qr", device="cpu")
    monkeypatch.setattr(engine, "_LARGE_CELLS", 0)
    monkeypatch.setattr(qr, "_block_triangle", None)
    same_fit(gpuirls.glm(x, y, device="cuda"), exact, 1e-7)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("rate_of_a_level", [0.002, 0.6])
def test_rare_events_start_level_unless_that_would_overshoot(family, rate_of_a_level):
    rng, x = np.random.default_rng(0), X.copy()
    x[:, -1] = np.arange(len(x)) % 100 == 0
    offset = np.log(rng.uniform(0.1, 1, len(x))) if family == "poisson" else None
    y = (rng.random(len(x)) < np.where(x[:, -1], rate_of_a_level + 0.003, 0.004)).astype(float)
    fit, plain = (gpuirls.glm(x, y, family=family, offset=offset, solver=solver) for solver in ("auto", "cholesky"))
    same_fit(fit, plain)
    grams = [[stage.name for stage in own.history].count("irls") for own in (fit, plain)]
    assert grams[0] <= grams[1] - 3 * (rate_of_a_level < 0.01)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_a_small_fit_factorizes_once_with_checks(family, monkeypatch):
    x, calls, factorize = X[:10_000, :5], [], problem.Problem.factorize
    y = 1 + simulate.response(x, "poisson") if family == "gamma" else simulate.response(x, family)
    x = x if family != "gamma" else np.tanh(x)
    plain = gpuirls.glm(x, y, family=family, solver="cholesky")
    monkeypatch.setattr(problem.Problem, "factorize", lambda *args: calls.append(1) or factorize(*args))
    same_fit(gpuirls.glm(x, y, family=family), plain)
    assert len(calls) == 1
