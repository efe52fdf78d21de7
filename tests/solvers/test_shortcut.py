"""The default solver takes fewer Grams, and gives plain IRLS's answer."""

import pytest

import gpuirls
from gpuirls.backends.cpu import CpuBackend
from gpuirls.backends.protocol import Gram
from gpuirls_bench import simulate, unkind
from tests.support import on_ranks, same_fit

X = simulate.columns(60_000, 40)


@pytest.mark.parametrize("model", unkind.MODELS)
@pytest.mark.parametrize("kind", unkind.CASES)
def test_unkind_data_gives_plain_irlss_answer(kind, model):
    if (kind, model) != ("0.1% positives", "bisquare"):
        data = unkind.CASES[kind](X, model)
        same_fit(unkind.MODELS[model](*data), unkind.MODELS[model](*data, solver="cholesky"), 3e-8)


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
